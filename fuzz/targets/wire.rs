//! Framing, scanning, editing and answering, on a stream that is split anywhere.
#![no_main]

use diagate::internals::wire::codes::avp;
use diagate::internals::wire::edit::{Edit, copy_avps};
use diagate::internals::wire::{
    AnswerScan, Avps, FrameError, Framer, HEADER_LEN, Header, Outcome, RequestScan, Writer, answer, frame_length,
};

const MAX_MESSAGE: usize = 2048;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&piece, stream)) = data.split_first() else { return };
    let (messages, error) = frame(stream, stream.len().max(1));
    assert_eq!(frame(stream, usize::from(piece) + 1), (messages.clone(), error), "the split changed the outcome");
    assert!(stream.starts_with(&messages.concat()));
    messages.iter().for_each(|message| inspect(message));

    // The same bytes under a sound header, so that most inputs get past framing.
    if stream.len() >= HEADER_LEN {
        let mut message = stream[..stream.len() & !3].to_vec();
        let start = 1 << 24 | message.len() as u32;
        message[..4].copy_from_slice(&start.to_be_bytes());
        inspect(&message);
    }
});

fn frame(stream: &[u8], piece: usize) -> (Vec<Vec<u8>>, Option<FrameError>) {
    let mut framer = Framer::default();
    let mut messages = Vec::new();
    for input in stream.chunks(piece) {
        for message in framer.feed(input, MAX_MESSAGE) {
            match message {
                Ok(message) => messages.push(message.to_vec()),
                Err(error) => return (messages, Some(error)),
            }
        }
        assert!(framer.unfinished().len() < MAX_MESSAGE);
    }
    (messages, None)
}

fn inspect(message: &[u8]) {
    let mut scan = RequestScan::default();
    let verdict = scan.read(message);
    assert_eq!(AnswerScan::of(message).map(drop), verdict, "the two scans disagree");
    scan.has_visited(message, "dra1.ims.example.org");
    assert_eq!(scan.user_name.get(message), Avps::of(message).get(avp::USER_NAME).map(|found| found.data));

    let origin = Writer::encode(|origin| {
        origin.bytes(avp::ORIGIN_HOST, "dra1").bytes(avp::ORIGIN_REALM, "realm");
    });
    let mut refusal = Vec::new();
    answer::write(&mut refusal, message, &scan, &origin, Outcome::Result(5014), "why", |refusal| {
        verdict.err().into_iter().for_each(|bad| answer::failed_length(refusal, bad));
    });
    assert_well_formed(&refusal);
    assert_eq!(Header::of(&refusal).hop_by_hop, Header::of(message).hop_by_hop);

    if verdict.is_ok() {
        let mut edited = Vec::new();
        Writer::message(&mut edited, Header::of(message), |writer| {
            copy_avps(writer, message, |found| if found.id == avp::DRMP { Edit::Remove } else { Edit::Keep });
        });
        assert_well_formed(&edited);
        let kept = Avps::of(message).filter(|found| found.id != avp::DRMP).map(|found| found.raw);
        assert!(kept.eq(Avps::of(&edited).map(|found| found.raw)), "an edit touched another AVP");
    }
}

fn assert_well_formed(message: &[u8]) {
    assert_eq!(frame_length(*message.first_chunk().unwrap(), usize::MAX), Ok(message.len()));
    assert_eq!(Avps::of(message).finish(), Ok(()));
}
