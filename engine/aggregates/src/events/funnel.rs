//! The steps of `windowFunnel`.

use tally_types::Value;

use super::Event;

#[derive(Clone, Copy, Default)]
pub(super) struct Funnel {
    steps: usize,
    window: i128,
    strict_order: bool,
    strict_deduplication: bool,
    strict_increase: bool,
    strict_once: bool,
}

/// The latest chain that has reached a step.
#[derive(Clone, Copy)]
struct Chain {
    began: i128,
    reached: i128,
}

impl Funnel {
    pub fn of(parameters: &[Value], steps: usize) -> Option<Funnel> {
        let (window, modes) = parameters.split_first()?;
        let mut funnel = Funnel { steps, window: window.as_u64()?.into(), ..Funnel::default() };
        for mode in modes {
            match mode.as_str()? {
                "strict_order" => funnel.strict_order = true,
                "strict_deduplication" | "strict" => funnel.strict_deduplication = true,
                "strict_increase" => funnel.strict_increase = true,
                "strict_once" => funnel.strict_once = true,
                _ => return None,
            }
        }
        Some(funnel)
    }

    /// Whether rows that meet no condition matter.
    pub fn is_broken_by_other_rows(&self) -> bool {
        self.strict_order
    }

    /// The number of steps that some chain of the events took.
    pub fn level(&self, events: &[Event]) -> usize {
        let mut chains: Vec<Chain> = Vec::with_capacity(self.steps);
        for (time, step) in self.steps_in_order(events) {
            let level = chains.len();
            let chain = match step {
                Some(0) => Chain { began: time, reached: time },
                _ if level == 0 => continue,
                None => return level,
                Some(step) if self.strict_deduplication && step < level => return level,
                Some(step) if step > level && self.strict_order => return level,
                Some(step) if step > level => continue,
                Some(step) => {
                    let before = chains[step - 1];
                    let is_too_soon = self.strict_increase && time <= before.reached;
                    if time > before.began + self.window || is_too_soon {
                        continue;
                    }
                    Chain { reached: time, ..before }
                }
            };

            match step.and_then(|step| chains.get_mut(step)) {
                Some(earlier) => *earlier = chain,
                None => chains.push(chain),
            }
            if chains.len() == self.steps {
                break;
            }
        }
        chains.len()
    }

    /// Each step that an event takes, or `None` for an event that takes none.
    fn steps_in_order(&self, events: &[Event]) -> Vec<(i128, Option<usize>)> {
        let mut steps = Vec::new();
        for event in events {
            if event.conditions == 0 {
                steps.push((event.time, None));
            }

            // Last step first, so that a row cannot build on itself.
            let met = (0..self.steps).rev().filter(|step| event.conditions >> step & 1 == 1);
            steps.extend(met.map(|step| (event.time, Some(step))));
        }

        if !self.strict_once {
            steps.sort_unstable();
        }
        steps
    }
}
