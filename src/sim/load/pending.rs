//! One connection's unanswered requests, and the check of each answer against its request.

use std::collections::VecDeque;

use super::phone::Phone;
use super::requests::Head;
use crate::time::Time;
use crate::wire::codes::{application, avp};
use crate::wire::{Avps, Header, Outcome, flags};

/// How many timed-out requests a connection remembers, to tell a late answer from a second one.
const MAX_EXPIRED: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub phone: Phone,
    /// When it was meant to be sent.
    pub since: Time,
    pub end_to_end: u32,
}

/// What can be wrong with an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Duplicate,
    UnknownHopByHop,
    EndToEnd,
    Command,
    SessionId,
    /// T is set, or E does not fit the result (RFC 6733 §3, §7.1).
    Flags,
    Malformed,
    NoResult,
}

impl Flaw {
    pub fn label(self) -> &'static str {
        match self {
            Flaw::Duplicate => "duplicate",
            Flaw::UnknownHopByHop => "unknown_hop_by_hop",
            Flaw::EndToEnd => "wrong_end_to_end",
            Flaw::Command => "wrong_command",
            Flaw::SessionId => "wrong_session_id",
            Flaw::Flags => "wrong_flags",
            Flaw::Malformed => "malformed",
            Flaw::NoResult => "no_result",
        }
    }
}

/// Hop-by-Hop Identifiers count up, so the table is a window of them, oldest first.
#[derive(Default)]
pub struct PendingTable {
    window: VecDeque<Option<Pending>>,
    /// How many requests have left the window.
    passed: u64,
    /// The numbers of timed-out requests in order, and whether each has had its answer since.
    expired: VecDeque<(u64, bool)>,
}

impl PendingTable {
    /// Returns the Hop-by-Hop Identifier.
    #[inline]
    pub fn insert(&mut self, pending: Pending) -> u32 {
        self.window.push_back(Some(pending));
        (self.passed + self.window.len() as u64 - 1) as u32
    }

    /// `None` for the first answer to a request that has timed out.
    #[inline]
    pub fn take(&mut self, hop_by_hop: u32) -> Result<Option<Pending>, Flaw> {
        let offset = hop_by_hop.wrapping_sub(self.passed as u32);
        let Some(slot) = self.window.get_mut(offset as usize) else { return self.take_passed(offset).map(|()| None) };
        let pending = slot.take().ok_or(Flaw::Duplicate)?;
        self.trim();
        Ok(Some(pending))
    }

    /// Gives up on the oldest request, if `is_overdue` says so.
    pub fn expire(&mut self, is_overdue: impl FnOnce(&Pending) -> bool) -> Option<Pending> {
        let pending = self.window.front_mut()?.take_if(|pending| is_overdue(pending))?;
        if self.expired.len() == MAX_EXPIRED {
            self.expired.pop_front();
        }
        self.expired.push_back((self.passed, false));
        self.trim();
        Some(pending)
    }

    pub fn into_pending(self) -> impl Iterator<Item = Pending> {
        self.window.into_iter().flatten()
    }

    #[inline]
    fn trim(&mut self) {
        while let Some(None) = self.window.front() {
            self.window.pop_front();
            self.passed += 1;
        }
    }

    #[cold]
    fn take_passed(&mut self, offset: u32) -> Result<(), Flaw> {
        let back = Some(offset.wrapping_neg()).filter(|back| (1..1 << 31).contains(back));
        let number = back.and_then(|back| self.passed.checked_sub(back.into())).ok_or(Flaw::UnknownHopByHop)?;
        match self.expired.binary_search_by_key(&number, |&(number, _)| number) {
            Ok(found) if !std::mem::replace(&mut self.expired[found].1, true) => Ok(()),
            Err(0) if self.expired.len() == MAX_EXPIRED => Ok(()),
            _ => Err(Flaw::Duplicate),
        }
    }
}

impl Pending {
    /// The result of an answer that is right for this request, and whether it holds an overload report.
    #[inline]
    pub fn verify(&self, head: &Head, header: &Header, answer: &[u8]) -> Result<(Outcome, bool), Flaw> {
        let (mut outcome, mut has_session, mut has_report) = (Outcome::None, false, false);
        let mut avps = Avps::of(answer);
        for found in avps.by_ref() {
            match found.id {
                avp::SESSION_ID => has_session = head.is_session_of(found.data, self.end_to_end),
                avp::RESULT_CODE => outcome = Outcome::Result(found.u32().ok_or(Flaw::Malformed)?),
                avp::EXPERIMENTAL_RESULT => {
                    let code = found.children().find(|member| member.id == avp::EXPERIMENTAL_RESULT_CODE);
                    outcome = Outcome::Experimental(code.and_then(|code| code.u32()).ok_or(Flaw::Malformed)?);
                }
                avp::OC_OLR => has_report = true,
                _ => {}
            }
        }
        let error_flag_fits = match outcome {
            Outcome::Result(3000..4000) => header.has(flags::ERROR),
            Outcome::Result(..5000) | Outcome::Experimental(..5000) => !header.has(flags::ERROR),
            _ => true,
        };
        let require = |holds: bool, flaw| if holds { Ok(()) } else { Err(flaw) };
        require(header.end_to_end == self.end_to_end, Flaw::EndToEnd)?;
        require(header.command == self.phone.step.command() && header.application == application::CX, Flaw::Command)?;
        require(avps.finish().is_ok(), Flaw::Malformed)?;
        require(has_session, Flaw::SessionId)?;
        require(outcome != Outcome::None, Flaw::NoResult)?;
        require(error_flag_fits && !header.has(flags::RETRANSMITTED), Flaw::Flags)?;
        Ok((outcome, has_report))
    }
}
