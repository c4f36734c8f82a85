//! Any stream is refused, or gives messages that can be used and sent on unchanged.
#![no_main]

use arma_wire::Message;
use arma_wire::frame::{Decoder, Limit};

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    // The second reading frames the input, so that mutations reach the archives behind the prefix.
    let framed = stream.split_first_chunk().map(|(&[kind, head], rest)| {
        let head = if head == u8::MAX { rest.len() } else { rest.len().min(head.into()) };
        let prefix = [kind.into(), head as u32, (rest.len() - head) as u32].map(u32::to_le_bytes);
        [prefix.as_flattened(), rest].concat()
    });
    for message in [stream, &framed.unwrap_or_default()].into_iter().flat_map(decode) {
        let transactions = match &message {
            Message::Submit(_, list) | Message::Outline(_, list) => Some(list),
            Message::Parcels(parcels) => parcels.last().map(|(_, list)| list),
            Message::Batch(batch) | Message::Mend(batch) => Some(batch.transactions()),
            _ => None,
        };
        if let Some(list) = transactions {
            assert!(list.iter().eq((0..list.len()).map(|index| list.get(index))));
            for run in list.iter().filter_map(arma_wire::Run::parse) {
                let is_filled = (0..run.head.count).all(|index| !run.payload(index).is_empty());
                assert!(is_filled || !run.is_well_formed());
            }
        }
        if let Message::Batch(batch) = &message {
            assert_eq!(batch.items().count(), batch.header().count as usize);
            drop(batch.carried().map(arma_wire::Carried::marks_in));
        }
        // By their bytes, as a config may hold a float that equals nothing.
        let bytes = message.to_frame().to_vec();
        assert!(decode(&bytes).iter().map(|again| again.to_frame().to_vec()).eq([bytes]));
    }
});

fn decode(mut stream: &[u8]) -> Vec<Message> {
    let (mut decoder, mut messages) = (Decoder::new(Limit(1 << 20)), Vec::new());
    loop {
        match decoder.message() {
            Ok(Some(message)) => messages.push(message),
            Ok(None) if !stream.is_empty() => {
                let count = std::io::Read::read(&mut stream, decoder.space()).unwrap_or(0);
                decoder.filled(count);
            }
            Ok(None) | Err(_) => return messages,
        }
    }
}
