//! The decisions that a node takes about its own disk: when to send requests elsewhere, and when to give up leading.
//!
//! None of this is stored or replicated. The node's watchdog feeds it with what it sees, several times a second.

/// A disk operation that is this late makes the disk [`DiskState::Stalled`]. A busy disk is late by far less.
pub const STALLED_AFTER_MS: u64 = 5_000;
pub const HUNG_AFTER_MS: u64 = 20_000;
pub const DEAD_AFTER_MS: u64 = 60_000;
/// How long a stalled disk must work again before it is trusted.
pub const RECOVERED_AFTER_MS: u64 = 2_000;
/// The most that one look adds to a stall. A longer gap is a pause of the whole process, and no fault of the disk.
const LONGEST_STEP_MS: u64 = 500;

/// From good to bad.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum DiskState {
    #[default]
    Sound,
    /// The node is unready, and leaves to the other replicas whatever they can do in its place.
    Stalled,
    /// It also fails the work that cannot move, such as a large insert that is under way.
    Hung,
    /// It asks to be restarted. Only now does a node without peers refuse work.
    Dead,
}

/// What a node has concluded about its disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DiskHealth {
    state: DiskState,
    stalled_ms: u64,
    working_ms: u64,
    is_short: bool,
}

impl DiskHealth {
    /// Takes a look, `elapsed_ms` after the last. `late_ms` is how long the oldest unfinished disk operation has
    /// been waiting, and zero if there is none.
    pub fn observe_delay(&mut self, elapsed_ms: u64, late_ms: u64) {
        let step_ms = elapsed_ms.min(LONGEST_STEP_MS);
        self.stalled_ms = late_ms.min(self.stalled_ms + step_ms);
        self.working_ms = if self.stalled_ms < STALLED_AFTER_MS { self.working_ms + step_ms } else { 0 };

        let is_on_probation = self.state != DiskState::Sound && self.working_ms < RECOVERED_AFTER_MS;
        self.state = match self.stalled_ms {
            DEAD_AFTER_MS.. => DiskState::Dead,
            HUNG_AFTER_MS.. => DiskState::Hung,
            STALLED_AFTER_MS.. => DiskState::Stalled,
            _ if is_on_probation => DiskState::Stalled,
            _ => DiskState::Sound,
        };
    }

    /// A disk is short below `least_bytes`, and stays so until it has an eighth more, so that one at the limit does
    /// not take and shed leadership with every merge.
    pub fn observe_space(&mut self, free_bytes: u64, least_bytes: u64) {
        let margin_bytes = if self.is_short { least_bytes / 8 } else { 0 };
        self.is_short = free_bytes < least_bytes.saturating_add(margin_bytes);
    }

    pub fn state(&self) -> DiskState {
        self.state
    }

    pub fn stalled_ms(&self) -> u64 {
        self.stalled_ms
    }

    pub fn is_short(&self) -> bool {
        self.is_short
    }

    /// What a node tells its peers: whether it could store a new part.
    pub fn has_room(&self) -> bool {
        self.state == DiskState::Sound && !self.is_short
    }

    /// Whether to refuse requests, in a shard of this many voters. Alone, a slow answer is better than none.
    pub fn refuses(&self, voters: usize) -> bool {
        self.state >= if voters > 1 { DiskState::Stalled } else { DiskState::Dead }
    }

    /// Whether to leave new parts to the others, given how many of the other voters [have room](Self::has_room).
    ///
    /// That helps only if they are a majority by themselves. So when all are short, nobody hands anything over.
    pub fn defers_for_space(&self, voters: usize, others_with_room: usize) -> bool {
        self.is_short && others_with_room * 2 > voters
    }

    /// Whether to lead, or stand for election.
    pub fn may_lead(&self, voters: usize, others_with_room: usize) -> bool {
        voters <= 1 || (self.state == DiskState::Sound && !self.defers_for_space(voters, others_with_room))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks every 100 ms at one operation that does not end.
    fn stall(health: &mut DiskHealth, for_ms: u64) {
        for late_ms in (100..=for_ms).step_by(100) {
            health.observe_delay(100, late_ms);
        }
    }

    fn work(health: &mut DiskHealth, for_ms: u64) {
        for _ in 0..for_ms / 100 {
            health.observe_delay(100, 0);
        }
    }

    #[test]
    fn a_slow_disk_is_sound_however_long_it_stays_slow() {
        let mut health = DiskHealth::default();
        for _ in 0..100 {
            stall(&mut health, STALLED_AFTER_MS - 100);
            assert_eq!(health.state(), DiskState::Sound);
        }
    }

    #[test]
    fn a_pause_of_the_process_is_not_blamed_on_the_disk() {
        let mut health = DiskHealth::default();
        health.observe_delay(DEAD_AFTER_MS, DEAD_AFTER_MS);
        assert_eq!(health.state(), DiskState::Sound);
    }

    #[test]
    fn a_stalled_node_makes_way_until_its_disk_has_worked_for_a_while() {
        let mut health = DiskHealth::default();
        stall(&mut health, STALLED_AFTER_MS);
        assert!(health.refuses(3) && !health.may_lead(3, 0) && !health.has_room());

        work(&mut health, RECOVERED_AFTER_MS - 100);
        assert!(health.refuses(3));
        work(&mut health, 100);
        assert!(!health.refuses(3) && health.may_lead(3, 2));
    }

    #[test]
    fn a_node_alone_refuses_nothing_until_its_disk_is_dead() {
        let mut health = DiskHealth::default();
        stall(&mut health, DEAD_AFTER_MS - 100);
        assert_eq!(health.state(), DiskState::Hung);
        assert!(!health.refuses(1));

        health.observe_delay(100, DEAD_AFTER_MS);
        assert!(health.refuses(1) && health.may_lead(1, 0));
    }

    #[test]
    fn a_short_leader_makes_way_only_for_a_majority_with_room() {
        let mut health = DiskHealth::default();
        health.observe_space(799, 800);
        assert!(!health.may_lead(3, 2) && !health.may_lead(5, 3));
        assert!(health.may_lead(3, 1) && health.may_lead(3, 0) && health.may_lead(2, 1));
        assert!(!health.refuses(3));

        health.observe_space(899, 800);
        assert!(!health.may_lead(3, 2));
        health.observe_space(900, 800);
        assert!(health.may_lead(3, 2));
    }
}
