//! A plan as text and as a picture.

use std::fmt::{self, Write};

use super::{Flusher, Prepared};
use crate::error::Result;
use crate::model::Cell;
use crate::plan::{Batch, Edge, Remedy};
use crate::sql;
use crate::value::Value;

/// How many rows of a batch the text names.
const NAMED: usize = 5;

/// What a flush would write, and why in that order. It prints as text.
#[derive(Debug, Clone, Default)]
pub struct Explanation {
    batches: Vec<ExplainedBatch>,
    defers: bool,
    vertices: Vec<String>,
    /// The vertices of each batch.
    members: Vec<Vec<u32>>,
    edges: Vec<Arrow>,
}

/// Rows of one table that are written together.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ExplainedBatch {
    /// The table's name.
    pub table: String,
    /// Each step in words, such as `insert Book 7`.
    pub steps: Vec<String>,
    /// The statements, without their values. Empty for a batch that shares the statement of the one before it.
    pub sql: Vec<String>,
    /// The edge that the batch waited for last, in words. `None` if it waited for nothing.
    pub after: Option<String>,
}

#[derive(Debug, Clone)]
struct Arrow {
    from: u32,
    to: u32,
    label: String,
    broken: bool,
}

impl Flusher<'_> {
    pub(crate) async fn explain(&mut self) -> Result<Explanation> {
        let explanation = self.prepare().await.and_then(|prepared| Explanation::of(&prepared));
        self.tracker.retract();
        explanation
    }
}

impl Explanation {
    fn of(prepared: &Prepared) -> Result<Self> {
        let plan = &prepared.plan;
        let problem = prepared.problem();
        let vertices: Vec<String> =
            (0..plan.graph.vertices() as u32).map(|vertex| plan.graph.describe(problem, vertex)).collect();
        let arrow = |edge: &Edge| {
            let fate = edge.broken.map(Remedy::describe).map(|fate| format!(", {fate}")).unwrap_or_default();
            let label = format!("{}: {}{fate}", edge.weight, plan.graph.justify(problem, edge));
            Arrow { from: edge.from, to: edge.to, label, broken: edge.broken.is_some() }
        };
        let mut explanation =
            Self { defers: plan.defers, edges: plan.graph.edges.iter().map(arrow).collect(), ..Self::default() };
        for group in plan.batches.chunk_by(|one, next| one.knot.is_some() && one.knot == next.knot) {
            for (batch, sql) in group.iter().zip(statements(prepared, group)?) {
                let members = plan.order[batch.steps.clone()].to_vec();
                let after = batch.cause.map(|edge| &plan.graph.edges[edge]).map(|edge| {
                    let from = &vertices[edge.from as usize];
                    let to = &vertices[edge.to as usize];
                    format!("{from} → {to}, weight {} ({})", edge.weight, plan.graph.justify(problem, edge))
                });
                let steps = members.iter().map(|&vertex| vertices[vertex as usize].clone()).collect();
                explanation.batches.push(ExplainedBatch {
                    table: problem.schema.tables[batch.table].name.clone(),
                    steps,
                    sql,
                    after,
                });
                explanation.members.push(members);
            }
        }
        Ok(Self { vertices, ..explanation })
    }

    /// The batches in the order in which they would be written.
    pub fn batches(&self) -> &[ExplainedBatch] {
        &self.batches
    }

    /// The weighted graph as a Mermaid flowchart, with a box for each batch. An edge that was given up is dotted.
    pub fn to_mermaid(&self) -> String {
        let escape =
            |text: &str| text.replace('#', "#35;").replace('"', "#quot;").replace('<', "#lt;").replace('`', "");
        let mut text = "flowchart TD\n".to_owned();
        for (index, members) in self.members.iter().enumerate() {
            let _ = writeln!(text, "    subgraph b{0} [\"batch {0}\"]", index + 1);
            members.iter().for_each(|&vertex| {
                _ = writeln!(text, "        v{vertex}[\"{}\"]", escape(&self.vertices[vertex as usize]))
            });
            text.push_str("    end\n");
        }
        self.hubs().for_each(|(vertex, hub)| _ = writeln!(text, "    v{vertex}((\"{}\"))", escape(hub)));
        for Arrow { from, to, label, broken } in &self.edges {
            let _ = writeln!(text, "    v{from} {}|\"{}\"| v{to}", if *broken { "-.->" } else { "-->" }, escape(label));
        }
        text
    }

    /// The same picture in Graphviz's DOT language.
    pub fn to_graphviz(&self) -> String {
        let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('`', "");
        let mut text = "digraph plan {\n    node [shape=box];\n".to_owned();
        for (index, members) in self.members.iter().enumerate() {
            let _ = writeln!(text, "    subgraph cluster_{0} {{\n        label=\"batch {0}\";", index + 1);
            members.iter().for_each(|&vertex| {
                _ = writeln!(text, "        v{vertex} [label=\"{}\"];", escape(&self.vertices[vertex as usize]))
            });
            text.push_str("    }\n");
        }
        self.hubs()
            .for_each(|(vertex, hub)| _ = writeln!(text, "    v{vertex} [label=\"{}\", shape=ellipse];", escape(hub)));
        for Arrow { from, to, label, broken } in &self.edges {
            let _ = writeln!(
                text,
                "    v{from} -> v{to} [label=\"{}\"{}];",
                escape(label),
                if *broken { ", style=dotted" } else { "" }
            );
        }
        text + "}\n"
    }

    fn hubs(&self) -> impl Iterator<Item = (usize, &String)> {
        self.vertices.iter().enumerate().skip(self.members.iter().map(Vec::len).sum())
    }
}

/// The text of each batch's statements. Values that only running would give are stood in for by NULL.
fn statements(prepared: &Prepared, group: &[Batch]) -> Result<Vec<Vec<String>>> {
    let plan = &prepared.plan;
    let dialect = &prepared.catalog.dialect;
    let resolve =
        |cell: &Cell| matches!(cell, Cell::Pending { table, .. } if plan.drawn.contains(table)).then_some(Value::Null);
    let mut writes = group
        .iter()
        .map(|batch| sql::writes(dialect, prepared.problem(), plan, batch, &resolve))
        .collect::<Result<Vec<_>>>()?;
    if group[0].knot.is_some() {
        writes.iter_mut().flatten().for_each(|write| *write = write.unguarded(|_| true));
        if dialect.planning.fuses {
            return Ok(std::iter::once(vec![sql::fuse(&writes.concat()).text])
                .chain(std::iter::repeat_n(Vec::new(), group.len() - 1))
                .collect());
        }
    }
    let text = |write: &sql::Write<'_>| write.statement(dialect.engine, &write.returning(dialect.engine)).text;
    Ok(writes.iter().map(|writes| writes.iter().map(text).collect()).collect())
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.batches.is_empty() {
            return writeln!(f, "Nothing to write.");
        }
        if self.defers {
            writeln!(f, "Foreign keys are checked at the commit.")?;
        }
        for (index, batch) in self.batches.iter().enumerate() {
            let more = batch
                .steps
                .len()
                .checked_sub(NAMED + 1)
                .map(|more| format!(" and {} more", more + 1))
                .unwrap_or_default();
            writeln!(f, "{}. {}{more}", index + 1, batch.steps[..batch.steps.len().min(NAMED)].join(", "))?;
            batch.after.iter().try_for_each(|after| writeln!(f, "   after: {after}"))?;
            batch.sql.iter().try_for_each(|sql| writeln!(f, "   {sql}"))?;
        }
        Ok(())
    }
}
