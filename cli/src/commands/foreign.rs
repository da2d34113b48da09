//! Docker's flags that Ignite does not honour. Each changes nothing in a VM, or is refused with the reason.

use std::fmt::Write;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command};

pub const RUN: u8 = 1;
pub const EXEC: u8 = 2;
pub const SERVICE_CREATE: u8 = 4;
pub const SERVICE_UPDATE: u8 = 8;
const SERVICE: u8 = SERVICE_CREATE | SERVICE_UPDATE;
const COMMANDS: [(u8, &str); 4] = [
    (RUN, "`run`, `create`"),
    (EXEC, "`exec`"),
    (SERVICE_CREATE, "`service create`"),
    (SERVICE_UPDATE, "`service update`"),
];

enum Verdict {
    Idle,
    /// With these values it is idle, and with any other, refused.
    Only(&'static str),
    Refused,
}
use Verdict::{Idle, Only, Refused};

const NO_HOST: &str = "a VM shares no kernel with its host or with other VMs";

/// The commands, the flags, what becomes of them, and why. A flag that takes a value ends in `=`.
#[rustfmt::skip]
const FLAGS: &[(u8, &str, Verdict, &str)] = &[
    (RUN, "expose=", Idle, "every port is open to the VMs on its networks"),
    (RUN, "kernel-memory= memory-swap= memory-swappiness=", Idle, "a VM has no swap, and --memory covers its kernel"),
    (RUN | SERVICE, "oom-kill-disable oom-score-adj=", Idle, "a VM's memory is reserved on its node"),
    (SERVICE, "memory-swap= memory-swappiness=", Idle, "a VM has no swap"),
    (RUN, "cgroupns= userns=", Idle, "the workload has a kernel to itself"),
    (RUN, "annotation=", Idle, "there is no container runtime to read it"),
    (SERVICE, "no-resolve-image", Idle, "an image is looked up in the swarm first"),
    (SERVICE, "reserve-cpu=", Idle, "replicas are placed by their memory"),
    (RUN, "platform=", Only("linux linux/amd64 linux/x86_64"), "Ignite runs linux/amd64 only"),
    (RUN | SERVICE, "isolation=", Only("default"), "every workload runs in a VM"),
    (RUN, "volume-driver=", Only("local"), "a volume is a disk on a node"),
    (RUN, "ipc=", Only("private shareable"), NO_HOST),
    (RUN, "device=", Only("/dev/fuse /dev/net/tun"), "a VM has devices of its own, and none of its host's"),
    (RUN, "disable-content-trust", Only("true"), "Ignite does not ask Notary about images"),
    (RUN | EXEC, "detach-keys=", Only("ctrl-p,ctrl-q"), "the keys are always Ctrl-P and Ctrl-Q, and an exec cannot be left"),
    (RUN, "pid= uts= volumes-from= gpus= device-cgroup-rule= use-api-socket", Refused, NO_HOST),
    (RUN, "c,cpu-shares= cpu-period= cpu-quota= cpu-rt-period= cpu-rt-runtime= cpuset-cpus= cpuset-mems= cgroup-parent=", Refused, "a VM has whole vCPUs, which its host schedules; use --cpus"),
    (RUN, "blkio-weight= blkio-weight-device= device-read-bps= device-read-iops= device-write-bps= device-write-iops=", Refused, "Ignite does not limit a disk's speed"),
    (RUN, "storage-opt=", Refused, "use --disk-size"),
    (RUN, "a,attach=", Refused, "both outputs are shown, and -i sends input"),
    (RUN, "P,publish-all", Refused, "name each port; `-p 80` picks a free one for it"),
    (RUN, "link=", Refused, "VMs on a network find each other by name; use --network-alias for another"),
    (RUN, "domainname=", Refused, "put the domain in --hostname"),
    (RUN, "ip6= link-local-ip= mac-address=", Refused, "a VM has one IPv4 address, and its node chooses its MAC address"),
    (RUN, "runtime=", Refused, "every workload runs in a VM"),
    (RUN, "cpu-count= cpu-percent= io-maxbandwidth= io-maxiops=", Refused, "it is for Windows"),
    (SERVICE, "credential-spec=", Refused, "it is for Windows"),
    (SERVICE_CREATE, "generic-resource=", Refused, NO_HOST),
    (SERVICE_UPDATE, "generic-resource-add= generic-resource-rm=", Refused, NO_HOST),
];

struct Flag {
    short: Option<char>,
    long: &'static str,
    takes_value: bool,
}

fn flags(spelling: &'static str) -> impl Iterator<Item = Flag> {
    spelling.split(' ').map(|word| {
        let (short, long) = word.split_once(',').unwrap_or(("", word));
        let (short, takes_value) = (short.chars().next(), long.ends_with('='));
        Flag { short, long: long.trim_end_matches('='), takes_value }
    })
}

impl Verdict {
    fn allows(&self, flag: &Flag, value: &str) -> bool {
        match self {
            Idle => true,
            Only(_) if flag.long == "device" => ignite_parse::device::is_in_guest(value),
            Only(values) => values.split(' ').any(|it| it == value),
            Refused => value.is_empty() || !flag.takes_value && value == "false",
        }
    }
}

/// Flattened into the flags of the command `OF`.
pub struct Foreign<const OF: u8>;

impl<const OF: u8> Foreign<OF> {
    fn all() -> impl Iterator<Item = (Flag, &'static Verdict, &'static str)> {
        let rows = FLAGS.iter().filter(|(commands, ..)| commands & OF != 0);
        rows.flat_map(|(_, spelling, verdict, why)| {
            flags(spelling).map(move |it| (it, verdict, *why))
        })
    }
}

impl<const OF: u8> clap::Args for Foreign<OF> {
    fn augment_args(command: Command) -> Command {
        command.args(Self::all().map(|(Flag { short, long, takes_value }, ..)| {
            let arg = Arg::new(long).long(long).short(short).hide(true).action(ArgAction::Append);
            match takes_value {
                true => arg.allow_negative_numbers(true),
                false => arg.num_args(0..=1).require_equals(true).default_missing_value("true"),
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<const OF: u8> clap::FromArgMatches for Foreign<OF> {
    fn from_arg_matches(given: &ArgMatches) -> Result<Self, clap::Error> {
        for (flag, verdict, why) in Self::all() {
            let mut values = given.get_many::<String>(flag.long).into_iter().flatten();
            if let Some(value) = values.find(|value| !verdict.allows(&flag, value)) {
                let value =
                    if matches!(verdict, Only(_)) { format!(" {value:?}") } else { String::new() };
                let message = format!("--{}{value} is not supported: {why}\n", flag.long);
                return Err(clap::Error::raw(ErrorKind::InvalidValue, message));
            }
        }
        Ok(Self)
    }

    fn update_from_arg_matches(&mut self, given: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(given).map(drop)
    }
}

/// For the manual.
pub fn table() -> String {
    let mut table = "| flags | of | are | because |\n|---|---|---|---|\n".to_owned();
    for (commands, spelling, verdict, why) in FLAGS {
        let name = |Flag { short, long, .. }| match short {
            Some(letter) => format!("`-{letter}`, `--{long}`"),
            None => format!("`--{long}`"),
        };
        let names = Vec::from_iter(flags(spelling).map(name)).join(", ");
        let of = COMMANDS.iter().filter(|(bit, _)| commands & bit != 0).map(|(_, name)| *name);
        let fate = match verdict {
            Idle => "accepted, with no effect".into(),
            Only(values) => format!("refused, but for `{}`", values.replace(' ', "`, `")),
            Refused => "refused".into(),
        };
        let _ = writeln!(table, "| {names} | {} | {fate} | {why} |", Vec::from_iter(of).join(", "));
    }
    table
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::commands::Cli;

    fn refusal(words: &str) -> Option<String> {
        Cli::try_parse_from(["ignite"].into_iter().chain(words.split(' ')))
            .err()
            .map(|it| it.to_string())
    }

    #[test]
    fn what_changes_nothing_is_accepted() {
        for words in [
            "run --expose 80 --memory-swap -1 --oom-kill-disable --platform linux/amd64 -P=false app",
            "create --device /dev/fuse --device /dev/net/tun:/dev/net/tun:rwm --pid= app",
            "service update --reserve-cpu 1 --no-resolve-image web",
            "run app --gpus all",
        ] {
            assert_eq!(refusal(words), None, "{words}");
        }
    }

    #[test]
    fn the_rest_is_refused_with_its_reason() {
        for (words, cause) in [
            ("run -dP app", "--publish-all is not supported: name each port"),
            ("run -c 512 app", "--cpu-shares is not supported"),
            ("run --device /dev/fuse:/dev/other app", "\"/dev/fuse:/dev/other\" is not supported"),
            ("run --platform linux/arm64 app", "linux/amd64 only"),
            ("exec --detach-keys ctrl-a db sh", "Ctrl-P"),
            ("service create --name a --generic-resource gpu=1 app", "shares no kernel"),
        ] {
            assert!(
                refusal(words).is_some_and(|it| it.contains(cause)),
                "{words}: {:?}",
                refusal(words)
            );
        }
    }
}
