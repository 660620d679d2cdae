use fastrand::Rng;

use crate::support::company::*;
use crate::support::*;

/// Each attribute, with the parts that its subgraph and its key subgraph are drawn from.
type Attributes = &'static [(&'static str, &'static str, &'static str)];

const PARTS: &[(&str, Attributes)] = &[
    (
        "Employee",
        &[
            ("id", "", ""),
            ("name", "", ""),
            ("notes", "", ""),
            ("address", "Address", ""),
            ("desk", "Desk", ""),
            ("projects", "Project", ""),
            ("phones", "Phone", ""),
            ("skills", "Skill", ""),
            ("nicknames", "", ""),
            ("trips", "Trip", ""),
            ("scores", "", ""),
            ("bookings", "Project", "Desk"),
            ("levels", "", "Skill"),
        ],
    ),
    ("Address", &[("city", "", ""), ("directions", "", "")]),
    ("Desk", &[("floor", "", ""), ("label", "", "")]),
    ("Trip", &[("city", "", ""), ("project", "Project", "")]),
    ("Phone", &[("kind", "", ""), ("owner", "Employee", "")]),
    ("Project", &[("name", "", ""), ("doc", "Requirements", "")]),
    ("Requirements", &[("description", "", ""), ("approval", "Skill", ""), ("project", "Project", "")]),
    ("Skill", &[("name", "", ""), ("syllabus", "", "")]),
];

pub fn random_graph(rng: &mut Rng, owner: &str, depth: u32) -> String {
    let mut branches = Vec::new();
    for &(name, inner, keys) in PARTS.iter().find(|(name, _)| *name == owner).unwrap().1 {
        let mut subgraph = |part: &str, open: char, close: char| match !part.is_empty() && depth > 0 && rng.u8(..3) > 0
        {
            true => format!("{open}{}{close}", random_graph(rng, part, depth - 1)),
            false => String::new(),
        };
        let branch = format!("{name}{}{}", subgraph(keys, '[', ']'), subgraph(inner, '{', '}'));
        branches.extend(rng.bool().then_some(branch));
    }
    rng.shuffle(&mut branches);
    branches.join(rng.choice([",", " ,\n\t"]).unwrap())
}

#[test]
fn any_graph_prints_as_text_that_parses_to_it_and_no_text_panics() {
    for seed in 0..2000 {
        let mut rng = Rng::with_seed(seed);
        let (text, other) = (random_graph(&mut rng, "Employee", 4), random_graph(&mut rng, "Employee", 2));
        let (graph, other) = (Graph::<Employee>::parse(&text).unwrap(), Graph::<Employee>::parse(&other).unwrap());
        let union = graph.clone().union(&other);
        for printed in [graph.to_string(), union.to_string()] {
            assert_eq!(Graph::<Employee>::parse(&printed).unwrap().to_string(), printed);
        }
        assert!(graph.check_within(&union).is_ok() && other.check_within(&union).is_ok());

        let mut damaged: Vec<char> = text.chars().collect();
        damaged.insert(rng.usize(..=damaged.len()), rng.choice("{}[]é\0-😀".chars().collect::<Vec<_>>()).unwrap());
        assert_fails(Graph::<Employee>::parse(&String::from_iter(damaged)), ErrorKind::InvalidInput, &["At position"]);
    }
}

#[test]
fn bad_text_gets_its_position_and_the_nearest_name() {
    let refused =
        |text: &str, parts: &[&str]| _ = assert_fails(Graph::<Employee>::parse(text), ErrorKind::InvalidInput, parts);
    refused("name, projects { dco }", &["position 18", "`Project` has no attribute `dco`", "Did you mean `doc`?"]);
    refused("name { x }", &["position 6", "`Employee.name` has no attributes"]);
    refused("projects { name", &["expected `,` or `}`, found the end"]);
    refused(&"phones { owner { ".repeat(9), &["at most 16 levels"]);
    refused(&"name, ".repeat(3000), &["at most 16384"]);
    assert_fails(Graph::<Employee>::named("overveiw"), ErrorKind::InvalidInput, &["It has: overview"]);
}

#[test]
fn a_requested_graph_is_checked_against_an_allowed_one() {
    let allowed = graph!(Employee { name, projects { name }, levels });
    assert!(Graph::parse("id, projects { id }").unwrap().check_within(&allowed).is_ok());
    for (text, path) in
        [("notes", "`notes`"), ("projects { doc }", "`projects.doc`"), ("levels[syllabus]", "`levels.syllabus`")]
    {
        assert_fails(Graph::parse(text).unwrap().check_within(&allowed), ErrorKind::InvalidInput, &[path]);
    }
}
