//! Fuzzes the SQL lexer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| scopepool::postgres::fuzzing::sql(input));
