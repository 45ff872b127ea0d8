//! Oracle's views of users and their privileges.

use super::oracle::created;
use super::{Definition, Facts, Rows, row, shown, view};
use crate::dictionary::DATABASE;
use crate::parse::ast::Privilege;

pub static VIEWS: &[Definition] = &[
    view(
        "dba_users",
        "username, user_id number, created timestamp(0), default_tablespace, temporary_tablespace",
        |facts| {
            facts
                .catalog
                .users
                .iter()
                .map(|user| {
                    let (identity, all) = (&user.identity, &facts.catalog.tablespaces);
                    row![
                        shown(&identity.name),
                        identity.id,
                        created(identity),
                        shown(user.default_tablespace(all)),
                        shown(user.temporary_tablespace(all))
                    ]
                })
                .collect()
        },
    ),
    view("dba_sys_privs", "grantee, privilege", |facts| {
        holders(facts, Privilege::CreateSession)
    }),
    view("dba_role_privs", "grantee, granted_role", |facts| {
        holders(facts, Privilege::Dba)
    }),
    view(
        "dba_tab_privs",
        "grantee, owner, table_name, privilege",
        |facts| {
            let rows = facts.catalog.grants.iter().filter_map(|grant| {
                let (_, object) = facts
                    .catalog
                    .relations()
                    .find(|(_, it)| it.id == grant.object)?;
                Some(row![
                    shown(&grant.grantee),
                    shown(&object.owner),
                    shown(&object.name),
                    shown(grant.privilege.word())
                ])
            });
            rows.collect()
        },
    ),
];

fn holders(facts: &Facts<'_>, privilege: Privilege) -> Rows {
    let grants = facts
        .catalog
        .grants
        .iter()
        .filter(|it| (it.object, it.privilege) == (DATABASE, privilege));
    grants
        .map(|grant| row![shown(&grant.grantee), shown(privilege.word())])
        .collect()
}
