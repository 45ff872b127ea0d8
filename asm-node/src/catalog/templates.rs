//! Templates: the redundancy and striping that a new file gets. It keeps them for life.

use ashlar_asm_client::FileType;
use ashlar_asm_client::internal::template;
use ashlar_proto::asm::{self, Failure, failure::Code};

use super::{Applied, Catalog, failure, invalid, names};

const MAX_TEMPLATES: usize = 64;

fn template_named(group: &asm::Group, name: &str) -> Result<asm::Template, Failure> {
    let mut templates = template::all(group).into_iter();
    templates.find(|it| it.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        let message = format!(
            "disk group {} has no template {}; `cluster-admin template list` shows those there are",
            group.name,
            names::quoted(name)
        );
        failure(Code::NotFound, message)
    })
}

impl Catalog {
    /// The group and template that `DATA` or `DATA(template)` means for a new file.
    pub(super) fn destination(
        &self,
        text: &str,
        file_type: FileType,
    ) -> Result<(&asm::Group, asm::Template), Failure> {
        let default = template::default_for(file_type);
        let named = text.strip_suffix(')').and_then(|rest| rest.split_once('('));
        let (group, name) = named.unwrap_or((text, &default));
        let group = self.group_named(group)?;
        Ok((group, template_named(group, name)?))
    }

    pub(super) fn set_template(&mut self, set: &asm::SetTemplate) -> Applied {
        let group = self.group_named(&set.group)?;
        let mut new = match (template_named(group, &set.name), set.add) {
            (found, false) => found?,
            (Ok(old), true) => {
                let message = format!(
                    "disk group {} already has the template {}; change it with `cluster-admin template set`",
                    group.name, old.name
                );
                return Err(failure(Code::Exists, message));
            }
            (Err(_), true) => {
                names::check_word("template", &set.name)?;
                if template::all(group).len() >= MAX_TEMPLATES {
                    return Err(invalid(format!(
                        "a disk group has at most {MAX_TEMPLATES} templates; drop one"
                    )));
                }
                asm::Template {
                    name: set.name.to_ascii_uppercase(),
                    copies: group.copies,
                    fine: false,
                }
            }
        };
        new.copies = set.copies.unwrap_or(new.copies);
        new.fine = set.fine.unwrap_or(new.fine);
        let (allowed, choices) = match group.copies {
            1 => (1..=1, "one copy of every file; choose UNPROTECTED"),
            2 => (
                2..=3,
                "at least two copies of every file; choose MIRROR or HIGH",
            ),
            _ => (3..=3, "three copies of every file; choose HIGH"),
        };
        if !allowed.contains(&new.copies) {
            return Err(invalid(format!(
                "disk group {} keeps {choices}, or use another group",
                group.name
            )));
        }
        self.groups.entry(group.id).and_modify(|group| {
            group.templates.retain(|old| old.name != new.name);
            group.templates.push(new);
            group
                .templates
                .sort_by(|left, right| left.name.cmp(&right.name));
        });
        Ok(0)
    }

    pub(super) fn drop_template(&mut self, drop: &asm::DropTemplate) -> Applied {
        let group = self.group_named(&drop.group)?;
        let name = template_named(group, &drop.name)?.name;
        if template::is_system(&name) {
            return Err(invalid(format!(
                "{name} is a system template, and cannot be dropped; change it with `cluster-admin template set`"
            )));
        }
        (self.groups.entry(group.id))
            .and_modify(|group| group.templates.retain(|it| it.name != name));
        Ok(0)
    }
}
