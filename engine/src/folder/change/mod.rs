//! The admins' side of a change of config: making it, judging it, and passing it around.

mod admin_folder;
mod difference;
mod edits;
mod forecast;
mod newcomer;
mod proposal_file;
mod update;

pub use admin_folder::AdminFolder;
pub use difference::difference;
pub use edits::{EditError, Edits, Setting};
pub use forecast::Forecast;
pub use newcomer::{Newcomer, Placement};
pub use update::Update;
