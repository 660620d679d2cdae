use super::scenarios::{REFERENCE, Scenario, int};
use super::*;
use crate::error::ErrorKind;
use crate::model::OnDelete;

const CODE: usize = 2;

impl Scenario {
    fn ready(&self) -> Box<Plan> {
        match plan(self.problem()).unwrap() {
            Outcome::Ready(plan) => plan,
            Outcome::Ask(question) => panic!("asked {question:?}"),
        }
    }

    fn order(&self) -> Vec<String> {
        let plan = self.ready();
        plan.order.iter().map(|&vertex| plan.graph.describe(self.problem(), vertex)).collect()
    }

    fn weights(&self) -> Vec<u8> {
        self.ready().graph.edges.iter().map(|edge| edge.weight).collect()
    }
}

fn mutual_inserts(nullable: bool) -> Scenario {
    let mut scenario = Scenario::new(&[Some((1, nullable)), Some((0, false))]);
    scenario.insert(1, 1, int(1));
    scenario.insert(0, 1, int(1));
    scenario
}

#[test]
fn known_references_weigh_four_with_a_constraint_and_three_without() {
    let mut scenario = Scenario::new(&[None, Some((0, false))]);
    scenario.insert(1, 1, int(1));
    scenario.insert(0, 1, Cell::NULL);
    scenario.delete(0, 2, Cell::NULL);
    scenario.delete(1, 2, int(2));
    assert_eq!(scenario.order(), ["delete T1 2", "delete T0 2", "insert T0 1", "insert T1 1"]);
    assert_eq!(scenario.weights(), [4, 4]);
    scenario.schema.foreign_keys.raw[0].constrained = false;
    assert_eq!(scenario.weights(), [3, 3]);
}

#[test]
fn possible_references_weigh_two_or_one_and_share_a_hub() {
    let mut scenario = Scenario::updates_beside_deletes(200);
    assert_eq!(scenario.weights(), [2; 200]);
    assert_eq!(scenario.order()[99..101], ["update T1 99", "delete T0 0"]);
    scenario.schema.foreign_keys.raw[0].constrained = false;
    assert_eq!(scenario.weights(), [1; 200]);
}

#[test]
fn a_cycle_gives_up_its_unconstrained_edge_before_writing_null() {
    let mut scenario = mutual_inserts(true);
    assert_eq!(scenario.order(), ["insert T0 1", "insert T1 1", "complete T0 1"]);
    scenario.schema.foreign_keys.raw[1].constrained = false;
    assert_eq!(scenario.order(), ["insert T1 1", "insert T0 1"]);
}

#[test]
fn a_required_cycle_takes_what_the_engine_offers() {
    let mut scenario = mutual_inserts(false);
    let error = plan(scenario.problem()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unorderable);
    for part in ["insert T0 1", "insert T1 1", "make `T0.reference` nullable"] {
        assert!(error.to_string().contains(part), "{error}");
    }

    scenario.engine = Capabilities { fuses: true, defers_declared: true, ..Capabilities::default() };
    let fused = scenario.ready();
    assert!(!fused.defers && fused.batches.iter().all(|batch| batch.knot.is_some()));

    scenario.schema.foreign_keys.raw[0].deferrable = true;
    let deferred = scenario.ready();
    assert!(deferred.defers && deferred.batches.iter().all(|batch| batch.knot.is_none()));
}

#[test]
fn a_cascading_reference_is_never_deferred_past_its_targets_delete() {
    let mut scenario = Scenario::new(&[None, Some((0, false))]);
    scenario.engine.defers_any = true;
    scenario.schema.foreign_keys.raw[0].on_delete = OnDelete::Cascade;
    scenario.delete(0, 1, Cell::NULL);
    scenario.update(1, 1, REFERENCE, int(1), int(2));
    assert_eq!(scenario.order(), ["update T1 1", "delete T0 1"]);
}

#[test]
fn a_unique_value_is_freed_before_it_is_taken_and_a_swap_parks_one() {
    let mut scenario = Scenario::new(&[None]);
    scenario.schema.tables.raw[0].keys.push(vec![CODE]);
    scenario.update(0, 1, CODE, int(1), int(2));
    scenario.update(0, 2, CODE, int(2), int(3));
    assert_eq!(scenario.order(), ["update T0 2", "update T0 1"]);
    assert_eq!(scenario.batches(), Some(2));

    scenario.update(0, 3, CODE, int(3), int(1));
    let order = scenario.order();
    assert!(order.len() == 4 && order[0].starts_with("park"), "{order:?}");
}

#[test]
fn a_long_unique_chain_is_parked_only_where_no_check_could_object() {
    let mut scenario = Scenario::new(&[None]);
    scenario.schema.tables.raw[0].keys.push(vec![CODE]);
    (0..100).for_each(|row| scenario.update(0, row, CODE, int(row), int(row + 1)));
    assert_eq!(scenario.batches(), Some(100));
    scenario.schema.tables.raw[0].unchecked = true;
    assert_eq!(scenario.batches(), Some(2));
}

#[test]
fn an_unknown_reference_inside_a_cycle_is_asked_about() {
    let mut scenario = Scenario::new(&[Some((0, true))]);
    scenario.delete(0, 1, Cell::Unknown);
    assert_eq!(scenario.batches(), Some(1));
    scenario.delete(0, 2, Cell::Unknown);
    assert!(matches!(plan(scenario.problem()), Ok(Outcome::Ask(Question::Rows))));
}

#[test]
fn a_batch_is_sorted_by_key() {
    let mut scenario = Scenario::new(&[None]);
    [3, 1, 2].into_iter().for_each(|row| scenario.update(0, row, CODE, int(0), int(9)));
    assert_eq!(scenario.order(), ["update T0 1", "update T0 2", "update T0 3"]);
}

#[test]
fn batches_grow_with_the_depth_and_not_with_the_rows() {
    assert_eq!(Scenario::wide(10_000).batches(), Some(2));
    assert_eq!(Scenario::small_cycles(10_000).batches(), Some(3));
    assert_eq!(Scenario::updates_beside_deletes(10_000).batches(), Some(2));
}

#[test]
fn a_deep_chain_and_a_long_cycle_fit_a_small_stack() {
    let deep = || {
        let mut scenario = Scenario::chain(50_000);
        assert_eq!(scenario.batches(), Some(1));
        scenario.insert(0, 50_000, int(0));
        assert_eq!(scenario.batches(), Some(2));
    };
    std::thread::Builder::new().stack_size(128 << 10).spawn(deep).unwrap().join().unwrap();
}
