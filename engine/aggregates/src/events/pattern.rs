//! The patterns of `sequenceMatch` and `sequenceCount`. All ways to match advance together, so no event is read twice.

use std::cmp::Ordering;
use std::collections::VecDeque;

use super::Event;

#[derive(Clone, Copy)]
enum Element {
    /// One event that meets any of these conditions.
    Event(u32),
    /// Any number of events.
    AnyEvents,
    /// Any number of events, if the time from the event before them to the one after compares so with the length.
    Gap(Ordering, i128),
}

pub(super) struct Pattern {
    elements: Vec<Element>,
}

impl Pattern {
    pub fn parse(mut text: &str, conditions: usize) -> Option<Pattern> {
        let mut elements = Vec::new();
        while !text.is_empty() {
            if let Some(rest) = text.strip_prefix(".*") {
                elements.push(Element::AnyEvents);
                text = rest;
            } else if let Some(rest) = text.strip_prefix('.') {
                elements.push(Element::Event(u32::MAX));
                text = rest;
            } else {
                let (inside, rest) = text.strip_prefix("(?")?.split_once(')')?;
                elements.push(bracketed(inside, conditions)?);
                text = rest;
            }
        }

        // What may match no events has no say at the end.
        while let Some(Element::AnyEvents | Element::Gap(Ordering::Less, _) | Element::Gap(Ordering::Greater, -1)) =
            elements.last()
        {
            elements.pop();
        }
        Some(Pattern { elements })
    }

    pub fn occurs_in(&self, events: &[Event]) -> bool {
        self.elements.is_empty() || self.end_of_match(events).is_some()
    }

    pub fn count_in(&self, mut events: &[Event]) -> u64 {
        let mut count = 0;
        while let Some(end) = self.end_of_match(events) {
            count += 1;
            events = &events[end..];
        }
        count
    }

    /// How many events the match that ends first takes, which is at least one.
    fn end_of_match(&self, events: &[Event]) -> Option<usize> {
        // For each element, and for the end, the times at which attempts that wait for it got there.
        let mut waiting = vec![VecDeque::new(); self.elements.len() + 1];
        let mut advanced = Vec::new();

        for (taken, event) in events.iter().enumerate() {
            waiting[0].push_back(event.time);
            for (index, element) in self.elements.iter().enumerate() {
                if waiting[index].is_empty() {
                    continue;
                }

                let passes = match *element {
                    Element::Event(conditions) => {
                        waiting[index].clear();
                        if event.conditions & conditions != 0 {
                            advanced.push(index + 1);
                        }
                        false
                    }
                    Element::AnyEvents => {
                        waiting[index].truncate(1);
                        true
                    }
                    Element::Gap(ordering, length) => gap_ends(&mut waiting[index], event.time - length, ordering),
                };
                if passes {
                    waiting[index + 1].push_back(event.time);
                }
            }

            // These have used the event up, so they go on only with the next.
            for index in advanced.drain(..) {
                waiting[index].push_back(event.time);
            }
            if !waiting[self.elements.len()].is_empty() {
                return Some(taken + 1);
            }
        }
        None
    }
}

/// Whether a gap from one of the `starts` may end now, when one from `exact_start` would have just its length.
fn gap_ends(starts: &mut VecDeque<i128>, exact_start: i128, ordering: Ordering) -> bool {
    match ordering {
        Ordering::Less => starts.back().is_some_and(|&latest| latest > exact_start),
        Ordering::Greater => starts.front().is_some_and(|&earliest| earliest < exact_start),
        Ordering::Equal => {
            while starts.front().is_some_and(|&start| start < exact_start) {
                starts.pop_front();
            }
            starts.front() == Some(&exact_start)
        }
    }
}

/// What stands between `(?` and `)`.
fn bracketed(text: &str, conditions: usize) -> Option<Element> {
    let Some(limit) = text.strip_prefix('t') else {
        let number: usize = text.parse().ok().filter(|number| (1..=conditions.min(32)).contains(number))?;
        return Some(Element::Event(1 << (number - 1)));
    };

    // Times are integers, so `<= n` is `< n + 1`.
    let (operator, digits) = limit.split_at(limit.find(|symbol: char| symbol.is_ascii_digit())?);
    let length = i128::from(digits.parse::<u64>().ok()?);
    Some(match operator {
        "<" => Element::Gap(Ordering::Less, length),
        "<=" => Element::Gap(Ordering::Less, length + 1),
        ">" => Element::Gap(Ordering::Greater, length),
        ">=" => Element::Gap(Ordering::Greater, length - 1),
        "==" => Element::Gap(Ordering::Equal, length),
        _ => return None,
    })
}
