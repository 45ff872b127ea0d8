//! Templates, which give new files their redundancy and striping.

use ashlar_proto::asm::{self, command::Action};

use crate::internal::template;
use crate::{Admin, Error, Redundancy};

/// One of a group's templates.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TemplateInfo {
    pub name: String,
    pub copies: u32,
    pub fine_striped: bool,
    /// It is the default for a type of file, and cannot be dropped.
    pub system: bool,
}

impl TemplateInfo {
    pub(crate) fn all(group: &asm::Group) -> Vec<TemplateInfo> {
        let info = |it: asm::Template| TemplateInfo {
            system: template::is_system(&it.name),
            name: it.name,
            copies: it.copies,
            fine_striped: it.fine,
        };
        template::all(group).into_iter().map(info).collect()
    }
}

/// A template to add or to change. What is `None` stays as it is; a new template has the group's
/// redundancy and coarse striping.
#[derive(Clone, Debug, Default)]
pub struct TemplateSpec {
    pub name: String,
    /// Never less than the group's.
    pub redundancy: Option<Redundancy>,
    pub fine_striped: Option<bool>,
}

impl Admin {
    /// Adds a template, which a new file asks for by naming its group as `DATA(name)`.
    pub async fn add_template(&self, group: &str, spec: TemplateSpec) -> Result<(), Error> {
        self.put_template(group, spec, true).await
    }

    /// Changes a template. Files that were made from it stay as they are.
    pub async fn set_template(&self, group: &str, spec: TemplateSpec) -> Result<(), Error> {
        self.put_template(group, spec, false).await
    }

    /// Drops a template that was added. Files that were made from it stay as they are.
    pub async fn drop_template(&self, group: &str, name: &str) -> Result<(), Error> {
        let (group, name) = (group.to_owned(), name.to_owned());
        self.apply(Action::DropTemplate(asm::DropTemplate { group, name }))
            .await
    }

    async fn put_template(&self, group: &str, spec: TemplateSpec, add: bool) -> Result<(), Error> {
        self.apply(Action::SetTemplate(asm::SetTemplate {
            group: group.to_owned(),
            name: spec.name,
            add,
            copies: spec.redundancy.map(Redundancy::copies),
            fine: spec.fine_striped,
        }))
        .await
    }
}
