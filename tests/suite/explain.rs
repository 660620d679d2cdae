use crate::support::library::{self, *};
use crate::support::spans::Spans;
use crate::support::*;

on_every_engine!(the_explanation_is_what_the_commit_then_runs);

async fn the_explanation_is_what_the_commit_then_runs(t: TestDb) {
    let mut uow = library::filled(&t).await.unit_of_work();
    assert_eq!(uow.explain().await.unwrap().to_string(), "Nothing to write.\n");
    let (bronte, villette) = (found::<Author>(&mut uow, 2).await, found::<Book>(&mut uow, 3).await);
    let book = uow.add(new!(Book { id: 9_i64, title: "Romola" }));
    uow[book].author = uow.add(new!(Author { id: 8_i64, name: "Eliot \"George\"" })).into();
    uow.remove(bronte);

    let explanation = uow.explain().await.unwrap();
    assert!(uow.get(villette).is_some() && t.count("book").await == 3);
    let steps: Vec<String> = explanation.batches().iter().map(|batch| batch.steps.join(", ")).collect();
    assert_eq!(
        steps,
        ["delete Book.tags (3, *)", "delete Book 3", "delete Author 2", "insert Author 8", "insert Book 9"]
    );
    assert!(explanation.to_string().contains(
        "5. insert Book 9\n   after: insert Author 8 → insert Book 9, weight 4 (Book.author)\n   INSERT INTO"
    ));
    assert!(
        explanation.to_mermaid().starts_with("flowchart TD")
            && explanation.to_mermaid().contains("-->|\"4: Book.author\"|")
    );
    assert!(
        explanation.to_graphviz().starts_with("digraph")
            && explanation.to_graphviz().contains("[label=\"4: Book.author\"]")
    );

    let spans = Spans::record();
    uow.commit().await.unwrap();
    let explained: Vec<String> = explanation.batches().iter().flat_map(|batch| batch.sql.clone()).collect();
    assert_eq!([spans.sql("DELETE"), spans.sql("INSERT")].concat(), explained);
}
