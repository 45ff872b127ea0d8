//! Join order and join methods.
//!
//! Inner joins are flattened and ordered greedily. Each step either looks the new input up for every
//! row so far, or holds the smaller of the two in a hash table. Outer and lateral joins stay in place.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::access::{CONDITION_SHARE, Estimate};
use super::node::{HashJoin, JoinSide, Node};
use super::{Planner, outputs, split};
use crate::bind::tree::{Comparison, Expr, Join, Op, Rel, Slot};
use crate::parse::ast::JoinKind;

/// Up to this many inputs, every one is tried as the first.
const THOROUGH: usize = 10;
/// A hash table of more rows may not fit in memory, so it is the last resort.
const LARGE_HASH_ROWS: f64 = 300_000.0;

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Loop,
    HoldRight,
    HoldLeft,
}

/// Inputs of inner joins, and conditions with the inputs that each reads.
struct Graph {
    inputs: Vec<Rel>,
    terms: Vec<(Expr, Vec<usize>)>,
    /// For each input, its rows without any condition, and its estimate with its own.
    estimates: Vec<(f64, Estimate)>,
}

/// Whether running it again gives the same rows, and can be cheap.
fn is_repeatable(rel: &Rel) -> bool {
    match rel {
        Rel::Scan(_) => true,
        Rel::Filter(input, condition) => !condition.is_volatile() && is_repeatable(input),
        Rel::Compute(input, assignments) => {
            assignments.iter().all(|(_, expr)| !expr.is_volatile()) && is_repeatable(input)
        }
        _ => false,
    }
}

fn flatten(rel: Rel, inputs: &mut Vec<Rel>, terms: &mut Vec<Expr>) {
    match rel {
        Rel::Join(join) if join.kind == JoinKind::Inner && !join.lateral => {
            flatten(join.left, inputs, terms);
            flatten(join.right, inputs, terms);
            join.condition
                .into_iter()
                .for_each(|condition| condition.into_terms(terms));
        }
        other => inputs.push(other),
    }
}

fn is_equality(term: &Expr) -> bool {
    term.op == Op::Compare(Comparison::Equal)
}

/// A hash join of two planned sides, each with the slots that it writes.
fn hash_join(
    mut nodes: [Node; 2],
    mut sides: [JoinSide; 2],
    terms: Vec<Expr>,
    method: Method,
) -> Node {
    let slots = [0, 1].map(|side| sides[side].slots.iter().copied().collect::<FxHashSet<_>>());
    let side_of =
        |expr: &Expr| match [0, 1].map(|side| expr.reads(|slot| slots[side].contains(&slot))) {
            [left, right] if left != right && !expr.is_volatile() => Some(usize::from(right)),
            _ => None,
        };
    let mut residual = Vec::new();
    for term in terms {
        match is_equality(&term).then(|| [side_of(&term.args[0]), side_of(&term.args[1])]) {
            Some([Some(first), Some(second)]) if first != second => {
                term.args
                    .into_iter()
                    .zip([first, second])
                    .for_each(|(key, side)| sides[side].keys.push(key));
            }
            _ => residual.push(term),
        }
    }
    if method == Method::HoldLeft {
        nodes.reverse();
        sides.reverse();
    }
    Node::Hash(Box::new(nodes), Arc::new(HashJoin { sides, residual }))
}

impl Graph {
    /// The conditions that become testable when `next` joins the `placed` inputs.
    fn ready<'a>(
        &'a self,
        placed: &'a [bool],
        next: usize,
    ) -> impl Iterator<Item = &'a (Expr, Vec<usize>)> {
        self.terms.iter().filter(move |(_, read)| {
            read.contains(&next) && read.iter().all(|input| *input == next || placed[*input])
        })
    }
}

impl Planner<'_> {
    pub(super) fn join(&self, join: Box<Join>, mut terms: Vec<Expr>) -> Node {
        if join.kind != JoinKind::Inner || join.lateral {
            return self.fixed_join(join, terms);
        }
        let mut inputs = Vec::new();
        flatten(Rel::Join(join), &mut inputs, &mut terms);
        let (terms, volatile) = split(terms, |_| false);
        let graph = self.graph(inputs, terms);
        let order = self.best_order(&graph);
        self.build(graph, &order).filtered(volatile)
    }

    fn graph(&self, inputs: Vec<Rel>, terms: Vec<Expr>) -> Graph {
        let mut owners = FxHashMap::<Slot, usize>::default();
        inputs.iter().enumerate().for_each(|(place, input)| {
            owners.extend(outputs(input).into_iter().map(|slot| (slot, place)))
        });
        let with_inputs = |term: Expr| {
            let mut read = Vec::new();
            term.reads(|slot| {
                read.extend(
                    owners
                        .get(&slot)
                        .copied()
                        .filter(|input| !read.contains(input)),
                );
                false
            });
            (term, read)
        };
        let mut graph = Graph {
            inputs,
            terms: terms.into_iter().map(with_inputs).collect(),
            estimates: Vec::new(),
        };
        let none = vec![false; graph.inputs.len()];
        let estimate = |(place, input)| {
            let own: Vec<_> = graph.ready(&none, place).map(|(term, _)| term).collect();
            (self.estimate(input, &[]).rows, self.estimate(input, &own))
        };
        graph.estimates = graph.inputs.iter().enumerate().map(estimate).collect();
        graph
    }

    fn best_order(&self, graph: &Graph) -> Vec<(usize, Method)> {
        let mut starts: Vec<_> = (0..graph.inputs.len()).collect();
        starts.sort_by(|a, b| {
            graph.estimates[*a]
                .1
                .rows
                .total_cmp(&graph.estimates[*b].1.rows)
        });
        starts.truncate(if starts.len() <= THOROUGH {
            THOROUGH
        } else {
            1
        });
        let orders = starts
            .into_iter()
            .map(|start| self.greedy_order(graph, start));
        orders
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, order)| order)
            .unwrap_or_default()
    }

    fn greedy_order(&self, graph: &Graph, start: usize) -> (f64, Vec<(usize, Method)>) {
        let (mut order, mut placed) =
            (vec![(start, Method::Loop)], vec![false; graph.inputs.len()]);
        let mut total = graph.estimates[start].1;
        placed[start] = true;
        loop {
            let steps = (0..placed.len())
                .filter(|next| !placed[*next])
                .map(|next| (next, self.step(graph, &placed, total.rows, next)));
            let Some((next, (method, step))) = steps
                .min_by(|(_, a), (_, b)| (a.1.cost + a.1.rows).total_cmp(&(b.1.cost + b.1.rows)))
            else {
                return (total.cost, order);
            };
            total = Estimate {
                rows: step.rows,
                cost: total.cost + step.cost + step.rows,
            };
            placed[next] = true;
            order.push((next, method));
        }
    }

    /// An equality is taken to lead from the larger table to a key of the smaller.
    fn step(&self, graph: &Graph, placed: &[bool], rows: f64, next: usize) -> (Method, Estimate) {
        let (ready, alone) = (
            graph.ready(placed, next).collect::<Vec<_>>(),
            graph.estimates[next].1,
        );
        let share = |(term, read): &&(Expr, Vec<usize>)| match is_equality(term) {
            true => read
                .iter()
                .map(|input| 1.0 / graph.estimates[*input].0)
                .fold(0.0, f64::max),
            false => CONDITION_SHARE,
        };
        let share = ready
            .iter()
            .filter(|(_, read)| read.len() > 1)
            .map(share)
            .fold(1.0, f64::min);
        let terms: Vec<_> = ready.iter().map(|(term, _)| term).collect();
        let (method, cost) = self.method(rows, &graph.inputs[next], alone, &terms);
        (
            method,
            Estimate {
                rows: (rows * alone.rows * share).clamp(1.0, 1e30),
                cost,
            },
        )
    }

    /// The cheapest way to join `right` to this many rows, and its cost.
    fn method(&self, rows: f64, right: &Rel, alone: Estimate, terms: &[&Expr]) -> (Method, f64) {
        let held = rows.min(alone.rows);
        let hash_cost =
            alone.cost + rows + alone.rows + held * if held > LARGE_HASH_ROWS { 1e6 } else { 2.0 };
        let lookup = is_repeatable(right)
            .then(|| self.estimate(right, terms).cost)
            .filter(|cost| *cost < alone.cost || rows <= 1.0);
        match lookup.map(|cost| rows * cost) {
            Some(loop_cost) if loop_cost <= hash_cost => (Method::Loop, loop_cost),
            _ => (
                if rows < alone.rows {
                    Method::HoldLeft
                } else {
                    Method::HoldRight
                },
                hash_cost,
            ),
        }
    }

    fn build(&self, graph: Graph, order: &[(usize, Method)]) -> Node {
        let (mut inputs, mut terms): (Vec<_>, _) =
            (graph.inputs.into_iter().map(Some).collect(), graph.terms);
        let (mut joined, mut slots) = (None, Vec::new());
        for (next, method) in order {
            let input = inputs[*next]
                .take()
                .expect("an order names each input once");
            let ready = terms.extract_if(.., |(_, read)| {
                read.iter().all(|input| inputs[*input].is_none())
            });
            let (own, joining): (Vec<_>, Vec<_>) =
                ready.partition(|(_, read)| read.len() < 2 || *method == Method::Loop);
            let [own, joining] =
                [own, joining].map(|terms| terms.into_iter().map(|(term, _)| term).collect());
            let sides = [slots.clone(), self.live_slots(&input)].map(|slots| JoinSide {
                slots,
                ..JoinSide::default()
            });
            slots.extend(&sides[1].slots);
            let right = self.plan(input, own);
            joined = Some(match joined {
                None => right,
                Some(left) if *method == Method::Loop => Node::Loop(Box::new([left, right]), None),
                Some(left) => hash_join([left, right], sides, joining, *method),
            });
        }
        joined.expect("a join has inputs")
    }

    fn fixed_join(&self, mut join: Box<Join>, mut terms: Vec<Expr>) -> Node {
        let (left_slots, right_slots, mut on) =
            (outputs(&join.left), outputs(&join.right), Vec::new());
        join.condition
            .take()
            .into_iter()
            .for_each(|condition| condition.into_terms(&mut on));
        let (full, outer) = (join.kind == JoinKind::Full, join.kind != JoinKind::Inner);
        let mut left_terms = Vec::new();
        if !full {
            (left_terms, terms) = split(terms, |slot| right_slots.contains(&slot));
        }
        if !outer {
            on.append(&mut terms);
        }
        let (mut right_terms, mut on) = if full {
            (Vec::new(), on)
        } else {
            split(on, |slot| left_slots.contains(&slot))
        };
        let method = if join.lateral {
            Method::Loop
        } else {
            self.outer_method(&join, &left_terms, &right_terms, &on)
        };
        let sides = [(&join.left, true), (&join.right, full)].map(|(rel, preserved)| JoinSide {
            keys: Vec::new(),
            slots: self.live_slots(rel),
            preserved,
        });
        if method == Method::Loop {
            right_terms.append(&mut on);
        }
        let nodes = [
            self.plan(join.left, left_terms),
            self.plan(join.right, right_terms),
        ];
        match method {
            Method::Loop => Node::Loop(
                Box::new(nodes),
                outer.then(|| sides[1].slots.as_slice().into()),
            ),
            _ => hash_join(nodes, sides, on, method),
        }
        .filtered(terms)
    }

    fn outer_method(
        &self,
        join: &Join,
        left_terms: &[Expr],
        right_terms: &[Expr],
        on: &[Expr],
    ) -> Method {
        let rows = self
            .estimate(&join.left, &left_terms.iter().collect::<Vec<_>>())
            .rows;
        let alone = self.estimate(&join.right, &right_terms.iter().collect::<Vec<_>>());
        match self
            .method(
                rows,
                &join.right,
                alone,
                &right_terms.iter().chain(on).collect::<Vec<_>>(),
            )
            .0
        {
            Method::Loop if join.kind == JoinKind::Full => Method::HoldLeft,
            method => method,
        }
    }
}
