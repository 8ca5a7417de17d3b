//! Fuzzes the connection's queue and the protocol's framing.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| scopepool::postgres::fuzzing::wire(input));
