//! Which single change brings a group nearer to the members that it should have.

use crate::wire::MemberChange;
use crate::{Member, Snapshot};

/// The leader's answer to a node that asks to join. `is_current` says that its log is up to date.
pub(crate) fn on_join(group: &Snapshot, asker: &Member, is_current: bool) -> Option<MemberChange> {
    if asker.id == 0 || group.retired.contains(&asker.id) {
        return None;
    }
    let change = |member: &Member, is_voter, remove| {
        Some(MemberChange { member: Member { is_voter, ..member.clone() }, remove, retire: remove })
    };
    match group.members.iter().find(|member| member.id == asker.id || member.address == asker.address) {
        None => change(asker, false, false),
        // A new disk at a member's address means that the old disk is gone.
        Some(old) if old.id != asker.id => change(old, false, true),
        Some(known) if !known.is_voter && asker.is_voter && is_current => change(known, true, false),
        Some(_) => None,
    }
}

impl Snapshot {
    pub(crate) fn change_members(&mut self, change: &MemberChange) {
        self.members.retain(|member| member.id != change.member.id);
        self.retired.extend(change.retire.then_some(change.member.id));
        if !change.remove {
            self.members.push(change.member.clone());
        }
    }
}
