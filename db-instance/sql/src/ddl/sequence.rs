//! CREATE and DROP SEQUENCE, and the sequences behind SERIAL and identity columns.

use ashlar_engine::Rows;

use super::Definer;
use crate::dictionary::{Column, Object, Sequence, Table};
use crate::error::{Result, error};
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

    pub(super) async fn drop_sequence(&mut self, sequence: &Sequence) -> Result<()> {
        let user = match &sequence.table {
            None => self.table_drawing_from(sequence).await?,
            owner => owner.clone(),
        };
        if let Some(table) = user {
            let name = &sequence.identity.name;
            return Err(error!(
                DEPENDENT_OBJECTS,
                "cannot drop sequence \"{name}\", which table \"{table}\" uses"
            )
            .with_hint("Drop the table, or the default that uses the sequence, first."));
        }
        self.dictionary
            .erase(self.transaction, sequence.identity.id)
            .await
    }

    /// Whoever sets a default holds the sequences in it shared, so none is being set now.
    async fn table_drawing_from(&mut self, sequence: &Sequence) -> Result<Option<String>> {
        let calls = |default: &String| {
            ["nextval", "currval"]
                .iter()
                .any(|call| default.to_lowercase().contains(call))
        };
        for table in self.dictionary.catalog(self.transaction).await?.tables {
            if table
                .columns
                .iter()
                .filter_map(|column| column.default.as_ref())
                .any(calls)
            {
                let execution = self.execution(|binder| binder.revision(&table, 0)).await?;
                if execution
                    .plan()
                    .statement
                    .sequences
                    .iter()
                    .any(|used| used.identity.id == sequence.identity.id)
                {
                    return Ok(Some(table.name().to_owned()));
                }
            }
        }
        Ok(None)
    }
}
