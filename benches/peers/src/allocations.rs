//! The system's allocator, with counts for each thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static COUNTS: Cell<(u64, i64)> = const { Cell::new((0, 0)) };
}

pub struct Counting;

// SAFETY: it passes every call on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note(1, layout.size() as i64);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        note(0, -(layout.size() as i64));
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        note(1, size as i64 - layout.size() as i64);
        unsafe { System.realloc(pointer, layout, size) }
    }
}

fn note(calls: u64, bytes: i64) {
    COUNTS.with(|counts| counts.set((counts.get().0 + calls, counts.get().1 + bytes)));
}

/// How often this thread has allocated, and how many bytes it holds.
pub fn counts() -> (u64, i64) {
    COUNTS.get()
}
