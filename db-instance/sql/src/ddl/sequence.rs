//! CREATE and DROP SEQUENCE, and the sequences behind SERIAL and identity columns.

use std::sync::Arc;

use ashlar_engine::Rows;

use super::Definer;
use crate::bind::{self, Objects, Outcome};
use crate::dictionary::{Catalog, Column, Object, Rights, Sequence, Table};
use crate::error::{Result, SqlError, error};
use crate::parse::ast::{Name, SequenceOptions};
use crate::parse::quote_name;
use crate::types::Kind;

const DEFAULT_CACHE: i64 = 20;

impl Definer<'_> {
    pub(super) async fn create_sequence(
        &mut self,
        name: &Name,
        if_not_exists: bool,
        options: &SequenceOptions,
    ) -> Result<()> {
        if self.claim_free(name, if_not_exists).await? {
            self.define_sequence(&name.name, options, i64::MAX, None)
                .await?;
        }
        Ok(())
    }

    pub(super) async fn attach_sequence(
        &mut self,
        table: &Table,
        column: &mut Column,
        options: &SequenceOptions,
    ) -> Result<()> {
        let largest = match column.ty.kind {
            Kind::Int2 => i16::MAX.into(),
            Kind::Int4 => i32::MAX.into(),
            Kind::Int8 | Kind::Number => i64::MAX,
            _ => {
                return Err(error!(
                    BAD_PARAMETER,
                    "identity column \"{}\" must be an integer or a NUMBER", column.name
                ));
            }
        };
        let name = self.invent_name(table, &[&column.name], "seq").await?;
        self.define_sequence(&name, options, largest, Some(table.name().to_owned()))
            .await?;
        column.default = Some(format!(
            "nextval('{}'::regclass)",
            quote_name(&name).replace('\'', "''")
        ));
        column.sequence = Some(name);
        Ok(())
    }

    /// Gives the sequences of new columns a value for each row that is there.
    pub(super) async fn prime_sequences(&mut self, table: &Table, added: &[Column]) -> Result<()> {
        if added.iter().all(|column| column.sequence.is_none()) {
            return Ok(());
        }
        let mut scan = self.transaction.snapshot().await?.scan(table.segment());
        let (mut rows, mut count) = (Rows::default(), 0);
        while scan.next(&mut rows).await? {
            count += rows.len() as i64;
        }
        for column in added {
            if let Some(name) = &column.sequence
                && count > 0
                && let Some(Object::Sequence(sequence)) = self.claim(name).await?
            {
                self.dictionary
                    .reserve_first_values(self.transaction, &sequence, count)
                    .await?;
            }
        }
        Ok(())
    }

    async fn define_sequence(
        &mut self,
        name: &str,
        options: &SequenceOptions,
        largest: i64,
        table: Option<String>,
    ) -> Result<()> {
        let increment = options.increment.unwrap_or(1);
        let (minimum, maximum) = if increment > 0 {
            (1, largest)
        } else {
            (-largest - 1, -1)
        };
        let (minimum, maximum) = (
            options.minimum.unwrap_or(minimum),
            options.maximum.unwrap_or(maximum),
        );
        let start = options
            .start
            .unwrap_or(if increment > 0 { minimum } else { maximum });
        if increment == 0 || minimum >= maximum || !(minimum..=maximum).contains(&start) {
            return Err(error!(
                BAD_PARAMETER,
                "sequence \"{name}\" cannot start at {start} and count by {increment} within {minimum} to {maximum}"
            ));
        }
        let (identity, cache) = (
            self.identity(name).await?,
            options.cache.unwrap_or(DEFAULT_CACHE),
        );
        self.dictionary
            .create_sequence(
                self.transaction,
                &Sequence {
                    identity,
                    start,
                    increment,
                    minimum,
                    maximum,
                    cache,
                    table,
                },
            )
            .await
    }

    pub(super) async fn drop_sequence(&mut self, sequence: Arc<Sequence>) -> Result<()> {
        match &sequence.table {
            Some(table) => Err(in_use(&sequence, table)),
            None => self.erase_sequences(&[sequence]).await,
        }
    }

    /// Erases sequences that have been claimed, unless a table that remains draws from one. Whoever
    /// sets a default holds the sequences in it shared, so none is being set now.
    pub(super) async fn erase_sequences(&mut self, sequences: &[Arc<Sequence>]) -> Result<()> {
        if sequences.is_empty() {
            return Ok(());
        }
        let catalog = self.dictionary.catalog(self.transaction).await?;
        for table in &catalog.tables {
            let drawn = drawn_from(&catalog, table);
            if let Some(sequence) = sequences
                .iter()
                .find(|sequence| drawn.contains(&sequence.identity.id))
            {
                return Err(in_use(sequence, table.name()));
            }
        }
        for sequence in sequences {
            self.dropped.push(sequence.identity.id);
            self.dictionary
                .erase(self.transaction, sequence.identity.id)
                .await?;
        }
        Ok(())
    }
}

fn in_use(sequence: &Sequence, table: &str) -> SqlError {
    let name = &sequence.identity.name;
    error!(
        DEPENDENT_OBJECTS,
        "cannot drop sequence \"{name}\", which table \"{table}\" uses"
    )
    .with_hint(format!(
        "Drop table \"{table}\", or its default that uses the sequence, first."
    ))
}

/// The ids of the sequences in a table's defaults and checks. It takes no lock, or else two statements
/// that drop unrelated tables would wait for each other.
fn drawn_from(catalog: &Catalog, table: &Arc<Table>) -> Vec<u32> {
    let (mut objects, mut ids) = (Objects::new(), Vec::new());
    let rights = Rights::unlimited(&table.identity.owner);
    while let Ok(Outcome::Needs(name)) =
        bind::attempt(&rights, &objects, None, |binder| binder.revision(table, 0))
    {
        let sequence = catalog
            .sequences
            .iter()
            .find(|sequence| sequence.identity.owner == name.0 && sequence.identity.name == name.1);
        ids.extend(sequence.map(|sequence| sequence.identity.id));
        objects.push((name, sequence.cloned().map(Object::Sequence)));
    }
    ids
}
