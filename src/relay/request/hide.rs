//! Topology hiding: the names of a pool's servers give way to its alias in all that leaves the pool.

use std::io::Write;

use crate::overload::load;
use crate::relay::peers::connection::Profile;
use crate::relay::plan::Plan;
use crate::routing::uri_host;
use crate::wire::codes::avp;
use crate::wire::edit::edit_avps;
use crate::wire::{Avp, AvpId, Header, Writer, same_identity};

/// An alias can be longer than the names that it replaces. Text is cut off here, which bounds what a message gains.
const MAX_TEXT: usize = 768;

/// Hides names in one message.
pub struct Mask<'a> {
    plan: &'a Plan,
    /// Of the sender's pool. Without one, only other pools' names in redirects are hidden.
    alias: Option<&'a str>,
    /// The sender's name, and the message's Origin-Host.
    own: [&'a [u8]; 2],
    /// The Load-Value of the whole pool.
    pub load: Option<u16>,
    /// A bit for each AVP that is passed on only once, and has been.
    written: u8,
    /// The aliases that a Redirect-Host has named.
    redirects: Vec<&'a str>,
}

/// The alias that the sender's messages have when they go to this receiver.
#[inline(always)]
pub fn alias_between<'a>(plan: &'a Plan, sender: &Profile, receiver: &Profile) -> Option<&'a str> {
    if !sender.is_hidden {
        return None;
    }
    let alias = plan.alias_of(sender.server?)?;
    let is_inside = receiver.is_hidden && receiver.server.and_then(|id| plan.alias_of(id)) == Some(alias);
    (!is_inside).then_some(alias)
}

/// Hides the request at the end of `out`, from `start`, whose last AVP is the sender's Route-Record.
#[cold]
pub fn request(plan: &Plan, alias: &str, own: [&[u8]; 2], out: &mut Vec<u8>, start: usize, scratch: &mut Vec<u8>) {
    scratch.clear();
    scratch.extend(out.drain(start..));
    let mask = &mut Mask::new(plan, Some(alias), own);
    Writer::message(out, Header::of(scratch), |avps| {
        let pick = |found: &Avp| (Mask::concerns(found.id) || RESTORED.contains(&found.id)).then_some(());
        edit_avps(avps, scratch, pick, |avps, found, ()| match found.id {
            // Whoever these name is on the pool's side.
            avp::ROUTE_RECORD | avp::PROXY_INFO => {}
            avp::SESSION_ID => mask.write_session(avps, found),
            // It names the receiver.
            avp::DESTINATION_HOST => _ = avps.raw(found.raw),
            _ => mask.write(avps, found),
        });
        avps.bytes(avp::ROUTE_RECORD, alias);
    });
}

/// What an answer repeats from its request (RFC 6733 §6.2), and so gets back if the request was hidden.
pub const RESTORED: [AvpId; 2] = [avp::SESSION_ID, avp::PROXY_INFO];

impl<'a> Mask<'a> {
    #[inline]
    pub fn new(plan: &'a Plan, alias: Option<&'a str>, own: [&'a [u8]; 2]) -> Mask<'a> {
        Mask { plan, alias, own, load: None, written: 0, redirects: Vec::new() }
    }

    #[inline]
    pub fn concerns(id: AvpId) -> bool {
        id.may_reveal_host() || matches!(id, avp::ORIGIN_HOST | avp::OC_OLR | avp::LOAD)
    }

    /// Appends the AVP as it may be seen, if at all.
    pub fn write(&mut self, out: &mut Writer, found: &Avp) {
        let redirect = (found.id == avp::REDIRECT_HOST).then(|| self.cover(uri_host(found.data))).flatten();
        if let Some(alias) = redirect {
            // A client tries them in order, and the first stands for its whole pool.
            if !self.redirects.contains(&alias) {
                self.redirects.push(alias);
                write_redirect(out, alias);
            }
            return;
        }
        let Some(alias) = self.alias else {
            out.raw(found.raw);
            return;
        };
        match found.id {
            // Each server has its own, and a change would mean that the alias has restarted (RFC 6733 §8.16).
            avp::ORIGIN_STATE_ID => {}
            avp::ORIGIN_HOST | avp::ERROR_REPORTING_HOST | avp::ERROR_MESSAGE | avp::LOAD
                if !self.is_first(found.id) => {}
            avp::ORIGIN_HOST | avp::ERROR_REPORTING_HOST => _ = out.flagged(found.id, found.flags(), alias.as_bytes()),
            avp::ERROR_MESSAGE if self.is_revealing(found.data) => self.write_text(out, found, None),
            avp::LOAD => {
                let own = || found.children().get(avp::LOAD_VALUE)?.u64()?.try_into().ok();
                self.load.or_else(own).inspect(|&value| load::write_host_report(out, value, alias));
            }
            avp::OC_OLR => {
                let members = found.children().filter(|member| member.id != avp::SOURCE_ID);
                out.group(found.id, |report| members.for_each(|member| _ = report.raw(member.raw)));
            }
            avp::FAILED_AVP if found.children().any(|failed| self.is_revealing(failed.data)) => {}
            avp::ROUTE_RECORD | avp::DESTINATION_HOST if self.cover(found.data).is_some() => {}
            _ => _ = out.raw(found.raw),
        }
    }

    /// Two servers may count their sessions alike, so a tag for the server keeps the id unique (RFC 6733 §8.8).
    fn write_session(&mut self, out: &mut Writer, found: &Avp) {
        match self.is_revealing(found.data) {
            false => _ = out.raw(found.raw),
            true if self.is_first(found.id) => {
                self.write_text(out, found, Some(self.plan.hash_name(self.own[1]) as u32))
            }
            true => {}
        }
    }

    fn write_text(&self, out: &mut Writer, found: &Avp, tag: Option<u32>) {
        let buffer = &mut [0; MAX_TEXT + ";12345678".len()];
        let mut length = 0;
        for piece in pieces(found.data).map(|piece| self.cover(piece).map_or(piece, str::as_bytes)) {
            let Some(room) = buffer[..MAX_TEXT].get_mut(length..length + piece.len()) else { break };
            room.copy_from_slice(piece);
            length += piece.len();
        }
        if let Some(tag) = tag
            && write!(&mut buffer[length..], ";{tag:08x}").is_ok()
        {
            length += ";12345678".len();
        }
        out.flagged(found.id, found.flags(), &buffer[..length]);
    }

    fn is_revealing(&self, text: &[u8]) -> bool {
        pieces(text).any(|piece| self.cover(piece).is_some())
    }

    /// The alias that stands for the name, if it is a hidden one.
    fn cover(&self, name: &[u8]) -> Option<&'a str> {
        let is_own = !name.is_empty() && self.own.iter().any(|own| same_identity(own, name));
        let of_another = || self.plan.servers_with_host(name).into_iter().find_map(|id| self.plan.alias_of(id));
        self.alias.filter(|_| is_own).or_else(of_another)
    }

    #[inline]
    fn is_first(&mut self, id: AvpId) -> bool {
        let bit = match id {
            avp::ORIGIN_HOST => 1,
            avp::SESSION_ID => 2,
            avp::ERROR_MESSAGE => 4,
            avp::ERROR_REPORTING_HOST => 8,
            _ => 16,
        };
        let is_first = self.written & bit == 0;
        self.written |= bit;
        is_first
    }
}

/// A server's port and transport say nothing of where the alias is reached.
pub fn write_redirect(out: &mut Writer, alias: &str) {
    out.bytes(avp::REDIRECT_HOST, ["aaa://", alias].concat());
}

/// Cuts text into what could be host names, and what lies between. A sentence's full stop is no part of a name.
fn pieces(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_of_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._".contains(byte);
    text.chunk_by(move |a, b| is_of_name(a) == is_of_name(b)).flat_map(|word| {
        let start = word.iter().position(u8::is_ascii_alphanumeric).unwrap_or(0);
        let end = word.iter().rposition(u8::is_ascii_alphanumeric).map_or(word.len(), |last| last + 1);
        [&word[..start], &word[start..end], &word[end..]].into_iter().filter(|piece| !piece.is_empty())
    })
}
