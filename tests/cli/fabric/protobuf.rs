//! Just enough protobuf for tests, which share no message definition with the gateway.

fn varint(mut value: u64) -> Vec<u8> {
    let mut digits = Vec::new();
    while value >= 0x80 {
        digits.push(value as u8 | 0x80);
        value >>= 7;
    }
    digits.push(value as u8);
    digits
}

pub(super) fn number(field: u64, value: u64) -> Vec<u8> {
    [varint(field << 3), varint(value)].concat()
}

pub(super) fn bytes(field: u64, content: impl AsRef<[u8]>) -> Vec<u8> {
    let content = content.as_ref();
    [&varint(field << 3 | 2), &varint(content.len() as u64), content].concat()
}

/// A field that holds a message with these fields.
pub(super) fn message(field: u64, fields: &[Vec<u8>]) -> Vec<u8> {
    bytes(field, fields.concat())
}

/// Each occurrence of a field: its number or length, and its bytes.
fn occurrences(mut message: &[u8], field: u64) -> Vec<(u64, &[u8])> {
    fn take_varint(message: &mut &[u8]) -> u64 {
        let length = 1 + message.iter().position(|byte| *byte < 0x80).unwrap();
        let digits = message.split_off(..length).unwrap();
        digits.iter().rev().fold(0, |value, digit| value << 7 | u64::from(digit & 0x7f))
    }
    let mut found = Vec::new();
    while !message.is_empty() {
        let (key, value) = (take_varint(&mut message), take_varint(&mut message));
        let content = message.split_off(..if key & 7 == 2 { value as usize } else { 0 }).unwrap();
        found.extend((key >> 3 == field).then_some((value, content)));
    }
    found
}

pub(super) fn all_in(message: &[u8], field: u64) -> Vec<&[u8]> {
    occurrences(message, field).into_iter().map(|(_, content)| content).collect()
}

pub(super) fn bytes_in(message: &[u8], field: u64) -> &[u8] {
    all_in(message, field).pop().unwrap_or_default()
}

pub(super) fn number_in(message: &[u8], field: u64) -> u64 {
    occurrences(message, field).pop().map_or(0, |(value, _)| value)
}
