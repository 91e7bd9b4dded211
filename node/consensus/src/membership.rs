//! Which single change brings a group nearer to the members that it should have.

use crate::wire::MemberChange;
use crate::{Member, Snapshot};

/// The leader's answer to a node that asks to join.
pub(crate) enum JoinAnswer {
    Nothing,
    Propose(MemberChange),
    /// Tell it that the member with this id has replaced it.
    NameSuccessor(u64),
}

/// `unseats` is the successor that the asker has been told of, and `is_current` says that its log is up to date.
pub(crate) fn on_join(group: &Snapshot, asker: &Member, unseats: u64, is_current: bool) -> JoinAnswer {
    let add = |is_voter| MemberChange { member: Member { is_voter, ..asker.clone() }, remove: false, retire: false };
    if asker.id == 0 {
        return JoinAnswer::Nothing;
    }

    let Some(member) = group.members.iter().find(|member| member.id == asker.id || member.address == asker.address)
    else {
        return JoinAnswer::Propose(add(false));
    };
    if member.id == asker.id {
        let is_due_a_vote = !member.is_voter && asker.is_voter && is_current;
        return if is_due_a_vote { JoinAnswer::Propose(add(true)) } else { JoinAnswer::Nothing };
    }

    // Another disk at a member's address means that the member's disk is gone, unless the packet is a late one.
    if group.retired.contains(&asker.id) && unseats != member.id {
        return JoinAnswer::NameSuccessor(member.id);
    }
    JoinAnswer::Propose(MemberChange { member: member.clone(), remove: true, retire: true })
}

impl Snapshot {
    /// Applies a committed change to the lists of members and of retired ids.
    pub(crate) fn change_members(&mut self, change: &MemberChange) {
        let id = change.member.id;
        self.members.retain(|member| member.id != id);
        if !change.remove {
            self.members.push(change.member.clone());
        }
        if change.retire && !self.retired.contains(&id) {
            self.retired.push(id);
        }
    }
}
