use clap::CommandFactory;

use super::*;

/// What a shell would pass for each `arma` in the indented lines of a command's help.
fn examples(command: &clap::Command) -> Vec<Vec<String>> {
    let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let call = |line: &str| {
        let call = line[line.find("arma ")?..].split(['|', '>', '&', ')']).next()?;
        let pieces = call.split('\'').zip([false, true].into_iter().cycle());
        let words = pieces.flat_map(|(piece, is_quoted)| match is_quoted {
            true => vec![piece],
            false => piece.split_whitespace().collect(),
        });
        Some(words.map(str::to_owned).collect())
    };
    help.lines().filter(|line| line.starts_with("  ")).filter_map(call).collect()
}

#[test]
fn every_command_at_any_depth_has_an_example_of_itself_and_every_example_parses() {
    let cli = Cli::command();
    let mut unchecked = vec![(vec!["arma".to_owned()], &cli)];
    while let Some((path, command)) = unchecked.pop() {
        let examples = examples(command);
        assert!(examples.iter().any(|words| words.starts_with(&path)), "{path:?} has no example");
        for words in examples {
            if let Err(error) = Cli::try_parse_from(&words) {
                panic!("{words:?}, in the help of {path:?}: {error}");
            }
        }
        for inner in command.get_subcommands() {
            unchecked.push(([&path[..], &[inner.get_name().to_owned()]].concat(), inner));
        }
    }
}
