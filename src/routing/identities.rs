//! Whom a request is about (TS 29.228 §6, TS 29.329 §6.3.1).

use crate::subscribers::Identity;
use crate::wire::codes::avp;
use crate::wire::{Avps, Kind, RequestScan};

/// A deregistration may list any number of public identities, all of one subscription. The rest add only work.
const MAX_FURTHER: usize = 16;

/// The public and the private identity, which are all that most requests have.
/// Applications other than Cx and Sh are known by User-Name alone.
#[inline]
pub fn main<'a>(kind: Kind, message: &'a [u8], scan: &RequestScan) -> [Option<Identity<'a>>; 2] {
    [public(kind, message, scan).map(Identity::Public), scan.user_name.get(message).map(Identity::Private)]
}

#[inline]
fn public<'a>(kind: Kind, message: &'a [u8], scan: &RequestScan) -> Option<&'a [u8]> {
    scan.public_identity.get(message).filter(|_| kind.is_cx() || kind.is_sh())
}

/// Those that [`main`] leaves out. Only Sh's User-Identity is looked into: other groups name other users.
pub fn further<'a>(kind: Kind, message: &'a [u8], scan: &RequestScan) -> impl Iterator<Item = Identity<'a>> + use<'a> {
    let avps = if scan.more_identities && (kind.is_cx() || kind.is_sh()) { Avps::of(message) } else { Avps::new(&[]) };
    let nested = avps.clone().every(avp::USER_IDENTITY).flat_map(|group| group.children());
    let nested = nested.filter_map(|member| match member.id {
        avp::PUBLIC_IDENTITY => Some(Identity::Public(member.data)),
        avp::MSISDN => Some(Identity::Msisdn(member.data)),
        avp::EXTERNAL_IDENTIFIER => Some(Identity::External(member.data)),
        _ => None,
    });
    let wildcards = avps.clone().filter(|top| matches!(top.id, avp::WILDCARDED_PUBLIC_IDENTITY | avp::WILDCARDED_IMPU));
    let public = avps.every(avp::PUBLIC_IDENTITY).skip(1);
    let top = wildcards.map(|top| Identity::Wildcarded(top.data)).chain(public.map(|top| Identity::Public(top.data)));
    nested.chain(top).take(MAX_FURTHER)
}

/// Every identity, the public ones first.
pub fn all<'a>(kind: Kind, message: &'a [u8], scan: &RequestScan) -> impl Iterator<Item = Identity<'a>> + use<'a> {
    let [public, private] = main(kind, message, scan);
    public.into_iter().chain(further(kind, message, scan)).chain(private)
}

/// The bytes of the identity that stands for the user: the public one, which every step and every call carries.
#[inline]
pub fn user<'a>(kind: Kind, message: &'a [u8], scan: &RequestScan) -> Option<&'a [u8]> {
    public(kind, message, scan).or_else(|| first(kind, message, scan))
}

#[inline(never)]
fn first<'a>(kind: Kind, message: &'a [u8], scan: &RequestScan) -> Option<&'a [u8]> {
    let (Identity::Public(bytes)
    | Identity::Private(bytes)
    | Identity::Wildcarded(bytes)
    | Identity::Msisdn(bytes)
    | Identity::External(bytes)) = all(kind, message, scan).next()?;
    Some(bytes)
}
