//! The examples in each verb's help.

use clap::Command;

/// Each line is shown under the verb that it begins with.
const EXAMPLES: &str = "\
format -c pool.toml
serve -c pool.toml
reload
status --watch
volume create db --size 200GiB
volume list --json
volume grow db --size +50GiB
volume set db --max-iops 20000 --max-bandwidth 200MiB
volume set db --add-host nqn.2026-12.com.example:standby
volume set db@monday --exported on
volume rename db orders
volume delete db -y
volume snapshot db@monday
volume clone db@monday staging
volume rollback db@monday
volume delete-snapshot db@monday
table create events --engine lsm
table list
table set events --host nqn.2026-12.com.example:web
table rename events old-events
table delete events -y
host list
host add nqn.2026-12.com.example:web --secret-file /etc/wearless/web.key
host set nqn.2026-12.com.example:web --secret-file /etc/wearless/web-2.key
host remove nqn.2026-12.com.example:web
kv get sky --table colours
kv put sky blue --table colours
kv delete sky --address 192.0.2.10:4420
kv scan --prefix user/ --limit 10
check --live
new-identity -c copy.toml
drive list
drive bind 0000:01:00.0 --user wearless
drive release 0000:01:00.0
drive check -c pool.toml
probe -c pool.toml --device 1
bench pages --drive zns --skew zipf:0.99
bench volume --size 256GiB --fill 0.7
bench replay --recording writes.log
bench large --json
bench memory --json
bench ycsb --workload b --records 1000000
bench tpcc --json
bench compaction --json
completions bash
manual /usr/local/share/man/man1";

/// Gives the verbs beneath `command` their examples. `path` are the words that lead to it, each with a space after it.
pub fn add_to(command: Command, path: &str) -> Command {
    command.mut_subcommands(|verb| {
        let path = format!("{path}{} ", verb.get_name());
        if verb.has_subcommands() {
            return add_to(verb, &path);
        }
        let own = EXAMPLES.lines().filter(|line| format!("{line} ").starts_with(&path));
        verb.after_help(own.fold("Example:".to_owned(), |text, line| format!("{text}\n  wearless {line}")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visit(command: &Command) {
        let name = command.get_name();
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{name} does not describe {}", argument.get_id());
        }
        command.get_subcommands().for_each(visit);
        if !command.has_subcommands() {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.lines().count() > 1, "{name} has no example");
            for line in help.lines().skip(1) {
                crate::cli::command()
                    .try_get_matches_from(line.split_whitespace())
                    .unwrap_or_else(|why| panic!("{why}"));
            }
        }
    }

    #[test]
    fn every_argument_is_described_and_every_verb_has_an_example_that_parses() {
        visit(&crate::cli::command());
    }
}
