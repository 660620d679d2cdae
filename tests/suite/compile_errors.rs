/// After a change of wording, `TRYBUILD=overwrite` rewrites the expected output.
#[test]
fn mistakes_are_reported_at_the_users_own_code() {
    trybuild::TestCases::new().compile_fail("compile_fail/*.rs");
}
