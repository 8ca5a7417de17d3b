//! What the compiler says of each misuse. `TRYBUILD=overwrite` writes the expected messages anew.

#[test]
fn a_misuse_of_the_attribute_is_explained() {
    trybuild::TestCases::new().compile_fail("tests/misuses/*.rs");
}
