//! The trouble that a seed causes.

use crate::clients::read;
use crate::disk::LONGEST_LOST_TAIL;
use crate::env::Checked;
use crate::host::{HOSTS, Host};
use crate::world::World;

const HOUR_MS: i64 = 3_600_000;
const CLOCK_ERRORS_MS: [i64; 7] = [0, 0, 3_000, -3_000, 2 * HOUR_MS, -2 * HOUR_MS, 9_000 * HOUR_MS];

/// The kinds of trouble. A run has some of them, since with all at once the shard seldom gets far with any.
#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    Power,
    Network,
    Transfers,
    SickDisks,
    LostData,
    Pauses,
    Clocks,
    Members,
}

pub const TROUBLES: [Trouble; 8] = [
    Trouble::Power,
    Trouble::Network,
    Trouble::Transfers,
    Trouble::SickDisks,
    Trouble::LostData,
    Trouble::Pauses,
    Trouble::Clocks,
    Trouble::Members,
];

/// What can be wrong with one node without stopping its shard.
#[derive(Clone, Copy, Debug)]
pub enum Sickness {
    Dead,
    Paused,
    CutOff,
    StalledDisk,
    FullDisk,
}

pub const SICKNESSES: [Sickness; 5] =
    [Sickness::Dead, Sickness::Paused, Sickness::CutOff, Sickness::StalledDisk, Sickness::FullDisk];

impl World {
    /// One tick's chance of one kind of trouble.
    pub fn cause(&mut self, trouble: Trouble) {
        let roll = self.env.below(200);
        if roll >= 20 {
            return;
        }

        // What happens to the leader matters most.
        let host = if self.env.one_in(2) { self.target() } else { self.env.below(HOSTS) };
        match trouble {
            Trouble::Power => self.trouble_power(roll, host),
            Trouble::Network => self.trouble_network(roll, host),
            Trouble::Transfers => self.trouble_transfers(roll),
            Trouble::SickDisks => self.trouble_disk(roll, host),
            Trouble::LostData => self.lose_data(roll, host),
            Trouble::Pauses => self.pause(roll, host),
            Trouble::Clocks => self.trouble_clocks(roll, host),
            Trouble::Members => self.change_members(roll),
        }
    }

    /// One tick's chance that a host recovers from whatever it has.
    pub fn relieve(&mut self) -> Checked {
        let host = self.env.below(HOSTS);
        if self.env.one_in(3) {
            self.boot(host)?;
        }
        if self.env.one_in(8) {
            self.resume(host);
        }
        if self.env.one_in(12) {
            self.hosts[host].disk.set_stalled(false);
            self.hosts[host].is_full = false;
        }
        if self.env.one_in(10) {
            self.hosts[host].write_back();
            self.hosts[host].set_aside_damaged_parts();
        }
        Ok(())
    }

    pub fn heal(&mut self) -> Checked {
        self.env.network.heal();
        for number in 0..HOSTS {
            let host = &mut self.hosts[number];
            host.disk.tear_after(None);
            host.disk.set_stalled(false);
            host.is_full = false;
            host.wall_error_ms = 0;
            host.runs_old_release = false;
            host.set_aside_damaged_parts();
            self.boot(number)?;
            self.resume(number);
        }
        Ok(())
    }

    pub fn sicken(&mut self, host: usize, sickness: Sickness) {
        match sickness {
            Sickness::Dead => {
                self.cut_power(host);
                self.env.count("power cut");
            }
            Sickness::Paused => {
                if let Some(node) = &mut self.nodes[host] {
                    node.is_paused = true;
                    self.env.count("pause");
                }
            }
            Sickness::CutOff => self.env.network.isolate(host),
            Sickness::StalledDisk => {
                self.hosts[host].disk.set_stalled(self.nodes[host].is_some());
                self.env.count("stalled disk");
            }
            Sickness::FullDisk => {
                self.hosts[host].is_full = true;
                self.env.count("full disk");
            }
        }
    }

    fn resume(&mut self, host: usize) {
        if let Some(node) = self.nodes[host].as_mut().filter(|node| node.is_paused) {
            node.is_paused = false;
            // Clients have been waiting for it, and it has yet to learn what it has missed.
            for _ in 0..3 {
                read(host, &mut self.env);
            }
        }
    }

    fn trouble_power(&mut self, roll: usize, host: usize) {
        match roll {
            0 if self.env.one_in(2) => (0..HOSTS).for_each(|host| self.sicken(host, Sickness::Dead)),
            1..3 => self.sicken(host, Sickness::Dead),
            3..6 if self.nodes[host].is_some() => self.hosts[host].disk.tear_after(Some(1 + self.env.below(8) as u32)),
            _ => {}
        }
    }

    fn trouble_network(&mut self, roll: usize, host: usize) {
        match roll {
            0..2 => self.sicken(host, Sickness::CutOff),
            2..6 => {
                let other = self.env.below(HOSTS);
                self.env.network.blocked.insert((host, other));
            }
            6..14 => self.env.network.blocked.clear(),
            _ => self.env.network.loss = [0.0, 0.0, 0.05, 0.3][self.env.below(4)],
        }
    }

    fn trouble_transfers(&mut self, roll: usize) {
        let host = self.env.below(HOSTS);
        match roll {
            0..4 => self.env.network.stuck_transfers = [host].into(),
            4 => self.env.network.stuck_transfers.extend(0..HOSTS),
            5..8 => self.env.network.stuck_transfers.clear(),
            _ => {}
        }
    }

    fn trouble_disk(&mut self, roll: usize, host: usize) {
        match roll {
            0 => self.sicken(host, Sickness::StalledDisk),
            1 => self.sicken(host, Sickness::FullDisk),
            _ => {}
        }
    }

    /// A shard of three survives the loss of one disk, and promises nothing of a second before it is whole again.
    fn lose_data(&mut self, roll: usize, host: usize) {
        if roll >= 12 || self.has_lost_data || self.has_changed_members || self.env.catalog.listed.len() < 3 {
            return;
        }
        self.has_lost_data = true;
        if roll < 2 {
            return self.damage_part(host);
        }

        self.cut_power(host);
        match roll {
            2..6 => {
                self.hosts[host] = Host::new(host, &mut self.env);
                self.env.count("wiped disk");
            }
            6..10 => {
                self.hosts[host].is_log_damaged = true;
                self.hosts[host].disk.lose_tail(1 + self.env.below(LONGEST_LOST_TAIL));
                self.env.count("lost tail");
            }
            _ => {
                self.hosts[host].is_log_damaged = true;
                self.hosts[host].disk.lose_log();
                self.env.count("lost log");
            }
        }
    }

    fn damage_part(&mut self, host: usize) {
        let Some(node) = &self.nodes[host] else { return };
        let live = node.state().live_parts();
        let held = self.hosts[host].parts.iter_mut().filter(|(id, _)| live.contains(id));
        if let Some((_, part)) = self.env.pick(held) {
            part.is_damaged = true;
            self.env.count("damaged part");
        }
    }

    fn pause(&mut self, roll: usize, host: usize) {
        match roll {
            0 => self.sicken(host, Sickness::Paused),
            // A leader is at its most delicate while it confirms a read for a follower.
            1..5 if self.pause_next.is_none() => {
                for follower in (0..HOSTS).filter(|&follower| follower != host) {
                    read(follower, &mut self.env);
                }
                self.pause_next = Some((host, 1 + self.env.below(4)));
            }
            _ => {}
        }
    }

    fn trouble_clocks(&mut self, roll: usize, host: usize) {
        match roll {
            0..6 => {
                self.hosts[host].wall_error_ms = CLOCK_ERRORS_MS[self.env.below(CLOCK_ERRORS_MS.len())];
                self.env.count("clock jump");
            }
            // Everything is held up for so long that staged parts may expire.
            6..9 => self.env.now_ms += self.env.below(2 * HOUR_MS as usize) as u64,
            9 => self.hosts[host].runs_old_release = false,
            _ => {}
        }
    }

    fn change_members(&mut self, roll: usize) {
        let host = self.env.below(HOSTS);
        let listed = &self.env.catalog.listed;
        if roll < 6 && self.group_id.is_some() && !self.has_lost_data && (listed.len() > 2 || !listed.contains(&host)) {
            self.has_changed_members = true;
            self.env.catalog.toggle(host);
            self.env.count("change of members");
        }
    }
}
