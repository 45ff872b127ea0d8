//! A server's settings. Each key can come from a TOML file, an environment variable or a flag, and
//! the later of those wins. One that the server does not have is refused by name, from any of them.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{Arg, ArgAction, Command, value_parser};
use serde::{Deserialize, de::DeserializeOwned};
use toml::{Spanned, Table, Value};

use crate::{
    Transport,
    program::{self, ConfigError, LogFormat},
    security::{CredentialsError, Role, Security},
};

/// How a key's value is written outside TOML.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Number,
    Flag,
    /// In a file, a relative one starts from the file's folder.
    Path,
    /// With commas between.
    List,
    Paths,
    /// `name=address`, with commas between.
    Peers,
}

/// A key's name, its kind, and what `--help` says of it.
pub type Key = (&'static str, Kind, &'static str);

const COMMON_KEYS: [Key; 4] = [
    (
        "credentials",
        Kind::Path,
        "The folder with its certificate, from `cluster-admin certs`",
    ),
    (
        "insecure",
        Kind::Flag,
        "Allow connections without TLS off loopback, and having no credentials",
    ),
    (
        "http_listen",
        Kind::Text,
        "Where it serves health and metrics, as host:port",
    ),
    ("log_format", Kind::Text, "text or json [default: text]"),
];

/// The settings that every server has.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Common {
    credentials: Option<PathBuf>,
    insecure: bool,
    pub(crate) http_listen: Option<String>,
    pub(crate) log_format: LogFormat,
}

/// A server's command line.
pub struct Program {
    pub name: &'static str,
    pub about: &'static str,
    pub role: Role,
    pub keys: &'static [Key],
}

pub(crate) struct Invocation {
    pub file: Option<PathBuf>,
    pub flags: Vec<(Key, String)>,
    pub probes: bool,
}

fn wrong(origin: impl Into<String>, cause: impl Into<String>) -> ConfigError {
    ConfigError::Setting {
        origin: origin.into(),
        cause: cause.into(),
    }
}

fn parse((name, kind, _): Key, text: &str) -> Result<Value, String> {
    let items = text
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty());
    let peer = |item: &str| {
        let (name, address) = item
            .split_once('=')
            .ok_or("write each peer as name=host:port")?;
        Ok::<_, String>(Value::from(BTreeMap::from([
            ("name", name),
            ("address", address),
        ])))
    };
    Ok(match kind {
        Kind::Text | Kind::Path => text.into(),
        Kind::Number => Value::Integer(
            text.parse()
                .map_err(|_| format!("`{name}` takes a whole number"))?,
        ),
        Kind::Flag => match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => true.into(),
            "false" | "no" | "off" | "0" => false.into(),
            _ => return Err(format!("`{name}` takes true or false")),
        },
        Kind::List | Kind::Paths => items.collect::<Vec<_>>().into(),
        Kind::Peers => Value::Array(items.map(peer).collect::<Result<_, _>>()?),
    })
}

fn anchor(value: &mut Value, folder: &Path) {
    match value {
        Value::String(path) if !path.is_empty() => {
            *path = folder.join(&*path).to_string_lossy().into_owned()
        }
        Value::Array(paths) => paths.iter_mut().for_each(|path| anchor(path, folder)),
        _ => {}
    }
}

impl Program {
    fn keys(&self) -> impl Iterator<Item = Key> {
        self.keys.iter().copied().chain(COMMON_KEYS)
    }

    fn prefix(&self) -> String {
        format!("ASHLAR_{}_", self.role.name().to_ascii_uppercase())
    }

    fn key(&self, name: &str) -> Result<Key, String> {
        self.keys().find(|key| key.0 == name).ok_or_else(|| {
            let known: Vec<&str> = self.keys().map(|key| key.0).collect();
            format!(
                "there is no setting `{name}`; choose from {}",
                known.join(", ")
            )
        })
    }

    /// Ends the process after `--help`, or at a flag that it does not have.
    pub(crate) fn invocation(&self, arguments: impl IntoIterator<Item = OsString>) -> Invocation {
        let flag = |(name, kind, help): Key| {
            let flag = Arg::new(name).long(name.replace('_', "-")).help(help);
            match kind {
                Kind::Flag => flag
                    .num_args(0..=1)
                    .require_equals(true)
                    .default_missing_value("true")
                    .value_name("BOOL"),
                Kind::Text => flag.value_name("VALUE"),
                Kind::Number => flag.value_name("N"),
                Kind::Path => flag.value_name("PATH"),
                Kind::List | Kind::Paths | Kind::Peers => flag.value_name("A,B"),
            }
        };
        let file = |name| {
            Arg::new(name)
                .value_name("FILE")
                .value_parser(value_parser!(PathBuf))
        };
        let matches = Command::new(self.name)
            .version(env!("CARGO_PKG_VERSION"))
            .about(self.about)
            .no_binary_name(true)
            .after_help(format!(
                "Each flag is also a key of the file and a variable: --http-listen, http_listen and {}HTTP_LISTEN.\n\
                 A flag overrides a variable, and that overrides the file.",
                self.prefix()
            ))
            .arg(file("config").long("config").help("A TOML file of settings"))
            .arg(file("file").conflicts_with("config").help("The same as --config"))
            .arg(Arg::new("probe").long("probe").action(ArgAction::SetTrue).help("Only ask the server with these settings whether it is ready"))
            .args(self.keys().map(flag))
            .get_matches_from(arguments);
        Invocation {
            file: matches
                .get_one("config")
                .or(matches.get_one("file"))
                .cloned(),
            flags: self
                .keys()
                .filter_map(|key| Some((key, matches.get_one::<String>(key.0)?.clone())))
                .collect(),
            probes: matches.get_flag("probe"),
        }
    }

    /// The settings of a server that is started here with this file and no flags.
    pub fn read<T: DeserializeOwned>(
        &self,
        file: Option<&Path>,
    ) -> Result<(T, Common), ConfigError> {
        self.gather(file, std::env::vars_os(), &[])
    }

    pub(crate) fn gather<T: DeserializeOwned>(
        &self,
        file: Option<&Path>,
        variables: impl Iterator<Item = (OsString, OsString)>,
        flags: &[(Key, String)],
    ) -> Result<(T, Common), ConfigError> {
        let mut table = file
            .map(|file| self.read_file(file))
            .transpose()?
            .unwrap_or_default();
        for (variable, text) in variables {
            let variable = variable.to_string_lossy();
            if let Some(name) = variable.strip_prefix(&self.prefix()) {
                let name = name.to_ascii_lowercase();
                let value = self
                    .key(&name)
                    .and_then(|key| parse(key, text.to_str().ok_or("write it in UTF-8")?));
                table.insert(name, value.map_err(|cause| wrong(&*variable, cause))?);
            }
        }
        for (key, text) in flags {
            let value = parse(*key, text)
                .map_err(|cause| wrong(format!("--{}", key.0.replace('_', "-")), cause))?;
            table.insert(key.0.to_owned(), value);
        }
        let (common, own): (Table, Table) = table
            .into_iter()
            .partition(|(name, _)| COMMON_KEYS.iter().any(|key| key.0 == name));
        let refuse = |error: toml::de::Error| {
            let cause = error.to_string().trim_end().replace('\n', " ");
            wrong(
                "the settings",
                format!("{cause}; `{} --help` lists them", self.name),
            )
        };
        Ok((
            own.try_into().map_err(refuse)?,
            common.try_into().map_err(refuse)?,
        ))
    }

    fn read_file(&self, path: &Path) -> Result<Table, ConfigError> {
        let text = program::read_text(path)?;
        let entries: BTreeMap<Spanned<String>, Value> = program::parse_config(path, &text)?;
        let checked = |(name, mut value): (Spanned<String>, Value)| {
            let origin = || {
                format!(
                    "{}, line {}",
                    path.display(),
                    program::line_at(&text, name.span().start)
                )
            };
            let (_, kind, _) = self
                .key(name.get_ref())
                .map_err(|cause| wrong(origin(), cause))?;
            if let (Kind::Path | Kind::Paths, Some(folder)) = (kind, path.parent()) {
                anchor(&mut value, folder);
            }
            Ok((name.into_inner(), value))
        };
        entries.into_iter().map(checked).collect()
    }

    /// The operating system's TCP, with the server's credentials.
    pub fn transport(&self, common: &Common) -> Result<Transport, CredentialsError> {
        let security = Security::read(common.credentials.as_deref(), self.role, common.insecure)?;
        Ok(Transport::system().secured(security))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROGRAM: Program = Program {
        name: "server",
        about: "",
        role: Role::Node,
        keys: &[
            ("a", Kind::Number, ""),
            ("b", Kind::Number, ""),
            ("c", Kind::Number, ""),
            ("dir", Kind::Path, ""),
            ("peers", Kind::Peers, ""),
        ],
    };

    fn gather(
        file: &Path,
        text: &str,
        variables: &[(&str, &str)],
        flags: &[&str],
    ) -> Result<(Table, Common), String> {
        std::fs::write(file, text).unwrap();
        let flags = PROGRAM.invocation(flags.iter().map(Into::into)).flags;
        let variables = variables
            .iter()
            .map(|(name, value)| (name.into(), value.into()));
        PROGRAM
            .gather(Some(file), variables, &flags)
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_flag_overrides_a_variable_and_that_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let variables = [
            ("ASHLAR_NODE_B", "2"),
            ("ASHLAR_NODE_C", "2"),
            ("ASHLAR_NODE_PEERS", "x=x:1, y=y:2"),
            ("ASHLAR_LOG", "warn"),
        ];
        let text = "a = 1\nb = 1\nc = 1\ndir = 'raft'";
        let (own, common) = gather(
            &folder.path().join("f"),
            text,
            &variables,
            &["--c", "3", "--insecure"],
        )
        .unwrap();
        let expected = format!(
            "a = 1\nb = 2\nc = 3\ndir = '{}/raft'\npeers = [{{name = 'x', address = 'x:1'}}, {{name = 'y', address = 'y:2'}}]",
            folder.path().display()
        );
        assert_eq!(own, expected.parse().unwrap());
        assert!(common.insecure);
    }

    #[test]
    fn a_mistake_is_refused_by_name_and_without_its_value() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (text, variables, expected) in [
            (
                "a = 1\npassword = 'hunter2'",
                &[][..],
                "line 2: there is no setting `password`",
            ),
            (
                "",
                &[("ASHLAR_NODE_PASSWORD", "hunter2")],
                "ASHLAR_NODE_PASSWORD: there is no setting",
            ),
            (
                "",
                &[("ASHLAR_NODE_A", "hunter2")],
                "`a` takes a whole number",
            ),
            ("log_format = 'xml'", &[], "`log_format`"),
        ] {
            let error = gather(file.path(), text, variables, &[]).err().unwrap();
            assert!(
                error.contains(expected) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }
}
