//! The daemon's TOML file. Its keys are the flags' names, and its values go through the flags' own
//! parsers, so the two cannot differ.

use std::error::Error as _;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::error::{ContextKind, ErrorKind};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command};
use toml::de::{DeTable, DeValue};

use super::Daemon;

const DEFAULT_PATH: &str = "/etc/ignite/ignite.toml";
const MAX_BYTES: usize = 256 << 10;

/// The flags that the file adds to those that were given, directly or as variables.
pub fn flags(given: &ArgMatches) -> Result<Vec<String>> {
    let usual = Some(Path::new(DEFAULT_PATH)).filter(|path| path.exists());
    let Some(path) = given.get_one::<PathBuf>("config").map(PathBuf::as_path).or(usual) else {
        return Ok(Vec::new());
    };
    let is_given =
        |id: &str| given.value_source(id).is_some_and(|it| it != ValueSource::DefaultValue);
    let text = ignite_compose::read_text(path)?;
    ensure!(text.len() <= MAX_BYTES, "{} is over {} KiB", path.display(), MAX_BYTES >> 10);
    parse(&text, is_given).map_err(|error| anyhow!("{}:{error:#}", path.display()))
}

/// An error begins with its line.
fn parse(text: &str, is_given: impl Fn(&str) -> bool) -> Result<Vec<String>> {
    let line = |offset: usize| text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
    let table = DeTable::parse(text).map_err(|error| {
        anyhow!("{}: {}", line(error.span().map_or(0, |span| span.start)), error.message())
    })?;
    let command = Daemon::augment_args(Command::new("daemon")).mut_args(|arg| arg.env(None));
    let (mut flags, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in table.get_ref() {
        let place = || format!("{}: {:.80}", line(key.span().start), key.get_ref());
        let arg = find(&command, key.get_ref()).with_context(place)?;
        ensure!(!seen.contains(&arg), "{}: it is set twice", place());
        seen.push(arg);
        let own = to_flags(arg, value.get_ref()).with_context(place)?;
        check(&command, &own).with_context(place)?;
        flags.extend(own.into_iter().filter(|_| !is_given(arg.get_id().as_str())));
    }
    Ok(flags)
}

fn find<'a>(command: &'a Command, key: &str) -> Result<&'a Arg> {
    let name = key.replace('_', "-");
    let mut settings = command.get_arguments().filter(|arg| arg.get_id() != "config");
    settings.find(|arg| arg.get_long() == Some(&name)).ok_or_else(|| {
        let refusal =
            command.clone().try_get_matches_from(["daemon", &format!("--{name:.80}")]).err();
        match refusal.as_ref().and_then(|error| error.get(ContextKind::SuggestedArg)) {
            Some(near) => {
                anyhow!("unknown key; did you mean {}?", near.to_string().trim_start_matches('-'))
            }
            None => anyhow!("unknown key; the keys are the flags of `ignite daemon --help`"),
        }
    })
}

fn to_flags(arg: &Arg, value: &DeValue) -> Result<Vec<String>> {
    let flag = format!("--{}", arg.get_long().unwrap_or_default());
    let one = |value: &DeValue| match value {
        DeValue::String(text) => Ok(format!("{flag}={text}")),
        DeValue::Integer(number) => Ok(format!("{flag}={number}")),
        _ => bail!("expected a string or a whole number"),
    };
    match (arg.get_action(), value) {
        (ArgAction::SetTrue, DeValue::Boolean(is_on)) => {
            Ok(Vec::from_iter(is_on.then(|| flag.clone())))
        }
        (ArgAction::SetTrue, _) => bail!("expected true or false"),
        (ArgAction::Append, DeValue::Array(items)) => {
            items.iter().map(|it| one(it.get_ref())).collect()
        }
        _ => Ok(vec![one(value)?]),
    }
}

fn check(command: &Command, flags: &[String]) -> Result<()> {
    let words = ["daemon"].into_iter().chain(flags.iter().map(String::as_str));
    let Err(error) = command.clone().try_get_matches_from(words) else { return Ok(()) };
    let choices = error.get(ContextKind::ValidValue).map(ToString::to_string);
    match (error.source(), choices.filter(|choices| !choices.is_empty())) {
        (Some(cause), _) => bail!("{cause}"),
        (_, Some(choices)) => bail!("expected one of {choices}"),
        _ if error.kind() == ErrorKind::InvalidValue => bail!("it cannot be empty"),
        _ => bail!("{}", error.kind()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_become_flags_unless_those_were_given() {
        let text = "data_dir = '/a b'\nname = 'x'\nstop-vms = true\nno-udp-offload = false\n\
                    insecure-registry = ['a:1', 'b:2']\nsnapshot-every = 1_000";
        let flags = parse(text, |id| id == "name").unwrap().join("|");
        let lists = "--insecure-registry=a:1|--insecure-registry=b:2";
        assert_eq!(flags, format!("--data-dir=/a b|{lists}|--snapshot-every=1000|--stop-vms"));
    }

    #[test]
    fn a_mistake_has_its_line_key_and_cause() {
        for (text, cause) in [
            ("\nenigne = 'kvm'", "2: enigne: unknown key; did you mean engine?"),
            ("[daemon]\nname = 'x'", "1: daemon: unknown key"),
            ("config = '/other'", "1: config: unknown key"),
            ("engine = 'xen'", "1: engine: expected one of auto, kvm, qemu"),
            ("metrics-addr = 9", "1: metrics-addr: expected IP:PORT"),
            ("stop-vms = 'no'", "1: stop-vms: expected true or false"),
            ("name = ['a']", "1: name: expected a string"),
            ("data-dir = 'a'\ndata_dir = 'b'", "2: data_dir: it is set twice"),
            ("\n\nname = ", "3: "),
            (&format!("name = {}", "[".repeat(100_000)), "1: "),
        ] {
            let error = format!("{:#}", parse(text, |_| true).unwrap_err());
            assert!(error.starts_with(cause), "{error}");
        }
    }

    #[test]
    fn the_packages_file_shows_every_setting_with_a_valid_value() {
        let shipped = include_str!("../../../../packaging/ignite.toml");
        assert!(parse(shipped, |_| false).unwrap().is_empty());
        let settings = shipped.lines().filter_map(|line| line.strip_prefix('#'));
        let settings: Vec<_> =
            settings.filter(|line| line.starts_with(char::is_alphabetic)).collect();
        parse(&settings.join("\n"), |_| false).unwrap();
        let command = Daemon::augment_args(Command::new("daemon"));
        let shown =
            command.get_arguments().filter(|arg| !arg.is_hide_set() && arg.get_id() != "config");
        assert_eq!(settings.len(), shown.count());
    }
}
