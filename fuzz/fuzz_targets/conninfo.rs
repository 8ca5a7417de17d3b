//! Fuzzes connection strings and their files.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| scopepool::postgres::fuzzing::conninfo(input));
