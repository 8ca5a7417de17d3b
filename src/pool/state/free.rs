//! The free connections: a deque that is filled at its back, so that its front has waited longest.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::pool::settings::Reuse;

pub(in crate::pool) struct FreeList<T>(VecDeque<(T, Instant)>);

impl<T> FreeList<T> {
    pub fn new() -> Self {
        Self(VecDeque::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn push(&mut self, connection: T, now: Instant) {
        self.0.push_back((connection, now));
    }

    /// The index of the first connection that `suits`, in the order of `reuse`. `suits` also gets the time at which
    /// each became free.
    #[inline]
    pub fn find(&self, reuse: Reuse, suits: impl Fn(&T, Instant) -> bool) -> Option<usize> {
        let suits = |(connection, since): &(T, Instant)| suits(connection, *since);
        match reuse {
            Reuse::Newest => (0..self.0.len()).rfind(|place| suits(&self.0[*place])),
            Reuse::LongestUnused => self.0.iter().position(suits),
        }
    }

    pub fn get(&self, place: usize) -> Option<&(T, Instant)> {
        self.0.get(place)
    }

    /// Index 0 is the connection that has been free longest.
    #[inline]
    pub fn remove(&mut self, place: usize) -> Option<T> {
        // Popping is the usual case, and much the cheaper call.
        if place + 1 == self.0.len() { self.0.pop_back() } else { self.0.remove(place) }
            .map(|(connection, _)| connection)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_is_found_from_the_end_that_reuse_names_and_the_rest_keep_their_order() {
        let mut free = FreeList::new();
        (1..=5).for_each(|number| free.push(number, Instant::now()));
        let mut take_even = |reuse| free.remove(free.find(reuse, |number, _| number % 2 == 0)?);
        assert_eq!(
            [Reuse::Newest, Reuse::LongestUnused, Reuse::Newest].map(&mut take_even),
            [Some(4), Some(2), None]
        );
        assert_eq!([0; 4].map(|front| free.remove(front)), [Some(1), Some(3), Some(5), None]);
    }
}
