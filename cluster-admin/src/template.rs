//! `template`: the redundancy and striping that new files get.

use anyhow::Result;
use ashlar_asm_client::{Redundancy, TemplateSpec};
use serde::Serialize;

use crate::{
    config::Config,
    group,
    output::{self, Listed},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the templates
    #[command(after_help = "Example:
  cluster-admin template list DATA")]
    List {
        /// Only this group's
        group: Option<String>,
    },
    /// Add a template, which a new file asks for as +GROUP(name)
    #[command(after_help = "Examples:
  cluster-admin template add DATA safe --redundancy high
  cluster-admin cp ledger.csv '+DATA(safe)/ledger.csv'
  cluster-admin sql \"create tablespace ledger datafile '+DATA(safe)'\"")]
    Add(Settings),
    /// Change a template; existing files stay as they are
    #[command(after_help = "Example:
  cluster-admin template set DATA onlinelog --redundancy high")]
    Set(Settings),
    /// Drop a template that was added; existing files stay as they are
    #[command(after_help = "Example:
  cluster-admin template drop DATA safe")]
    Drop { group: String, name: String },
}

#[derive(clap::Args)]
pub struct Settings {
    group: String,
    name: String,
    /// Never less than the group's, which a new template has by default
    #[arg(long, value_enum, ignore_case = true)]
    redundancy: Option<Copies>,
    /// A new template's is coarse by default
    #[arg(long, value_enum, ignore_case = true)]
    striping: Option<Striping>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Copies {
    /// One copy, in an EXTERNAL group
    #[value(alias = "external")]
    Unprotected,
    /// Two copies
    #[value(alias = "normal")]
    Mirror,
    /// Three copies
    High,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Striping {
    /// An extent at a time
    Coarse,
    /// 128 KB at a time, over 8 extents
    Fine,
}

impl Settings {
    fn spec(&self) -> TemplateSpec {
        TemplateSpec {
            name: self.name.clone(),
            redundancy: self.redundancy.map(|copies| match copies {
                Copies::Unprotected => Redundancy::External,
                Copies::Mirror => Redundancy::Normal,
                Copies::High => Redundancy::High,
            }),
            fine_striped: self.striping.map(|striping| striping == Striping::Fine),
        }
    }
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    let admin = config.admin()?;
    let (verb, name) = match command {
        Command::List { group } => return list(config, group.as_deref(), as_json).await,
        Command::Add(new) => {
            admin.add_template(&new.group, new.spec()).await?;
            ("Added", new.name)
        }
        Command::Set(changed) => {
            anyhow::ensure!(
                changed.redundancy.is_some() || changed.striping.is_some(),
                "nothing to change; give --redundancy or --striping"
            );
            admin.set_template(&changed.group, changed.spec()).await?;
            ("Changed", changed.name)
        }
        Command::Drop { group, name } => {
            admin.drop_template(&group, &name).await?;
            ("Dropped", name)
        }
    };
    output::line(format_args!("{verb} the template {}.", name.to_uppercase()))
}

pub fn striping(fine: bool) -> &'static str {
    if fine { "FINE" } else { "COARSE" }
}

#[derive(Serialize)]
struct Template<'a> {
    group: &'a str,
    name: &'a str,
    redundancy: &'static str,
    copies: u32,
    striping: &'static str,
    system: bool,
}

impl Listed for Template<'_> {
    const HEADINGS: &'static [&'static str] =
        &["GROUP", "TEMPLATE", "REDUNDANCY", "STRIPING", "SYSTEM"];

    fn cells(&self) -> Vec<String> {
        let system = if self.system { "yes" } else { "no" };
        [
            self.group,
            self.name,
            self.redundancy,
            self.striping,
            system,
        ]
        .map(str::to_owned)
        .into()
    }
}

async fn list(config: &Config, only: Option<&str>, as_json: bool) -> Result<()> {
    let groups = config.admin()?.status().await?.groups;
    let only = only.map(|name| group::find(&groups, name)).transpose()?;
    let mut templates = Vec::new();
    for group in groups
        .iter()
        .filter(|it| only.is_none_or(|name| it.name == name))
    {
        templates.extend(group.templates.iter().map(|template| Template {
            group: &group.name,
            name: &template.name,
            redundancy: match template.copies {
                ..=1 => "UNPROTECTED",
                2 => "MIRROR",
                3.. => "HIGH",
            },
            copies: template.copies,
            striping: striping(template.fine_striped),
            system: template.system,
        }));
    }
    output::list(&templates, as_json)
}
