//! Ashlar's SQL layer: everything between the text of a statement and the engine. It knows no network.
//!
//! A [`Server`] opens a database's dictionary and makes [`Session`]s. A session has one method for each
//! message of PostgreSQL's protocol, and writes its replies to a [`Client`].
//!
//! The layers, each of which uses only those before it: `error`, `types`, `parse`, `settings`,
//! `dictionary`, `views`, `function`, `bind`, `plan`, `execute`, `ddl`, `session`.

mod bind;
mod ddl;
mod dictionary;
mod error;
mod execute;
mod function;
mod parse;
mod plan;
mod session;
mod settings;
mod types;
mod views;

pub use dictionary::ScramVerifier;
pub use error::{Notice, SqlError};
pub use session::{
    CancelHandle, Client, Column, Description, Flow, Server, ServerOptions, Session,
    TransactionStatus,
};
