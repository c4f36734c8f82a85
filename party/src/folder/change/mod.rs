//! The admins' side of a change of config: making it, judging it, and passing it around.

mod admin_folder;
mod difference;
mod edits;
mod forecast;
mod newcomer;
mod proposal_file;
mod setting;
mod update;

pub use admin_folder::AdminFolder;
pub use difference::difference;
pub use edits::{EditError, Edits, check_advisable};
pub use forecast::Forecast;
pub use newcomer::{Newcomer, Placement};
pub use setting::Setting;
pub use update::Update;
