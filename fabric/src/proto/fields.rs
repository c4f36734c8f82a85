//! Reads a protobuf message in place, and only if every parser would read it the same way.
//!
//! Parsers merge a repeated field, cut a long number down to 32 bits, and pass over a field of the
//! wrong type. With any of those an envelope could show one type or channel to Arma and another
//! to a peer, so they are refused.

#[derive(Clone, Copy)]
pub(crate) enum Field<'a> {
    Absent,
    Number(u64),
    Bytes(&'a [u8]),
    Fixed,
}

impl<'a> Field<'a> {
    pub(crate) fn number(self) -> Option<u64> {
        match self {
            Self::Absent => Some(0),
            Self::Number(number) => Some(number),
            Self::Bytes(_) | Self::Fixed => None,
        }
    }

    pub(crate) fn bytes(self) -> Option<&'a [u8]> {
        match self {
            Self::Absent => Some(&[]),
            Self::Bytes(bytes) => Some(bytes),
            Self::Number(_) | Self::Fixed => None,
        }
    }

    pub(crate) fn text(self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }
}

/// Fields 1 to `N`. Any with a higher number need only be well-formed.
#[inline]
pub(crate) fn read<const N: usize>(mut message: &[u8]) -> Option<[Field<'_>; N]> {
    let mut fields = [Field::Absent; N];
    while !message.is_empty() {
        let key = varint(&mut message).filter(|key| (8..1 << 32).contains(key))?;
        let field = match key & 7 {
            0 => Field::Number(varint(&mut message)?),
            1 => message.split_off(..8).map(|_| Field::Fixed)?,
            2 => Field::Bytes(delimited(&mut message)?),
            5 => message.split_off(..4).map(|_| Field::Fixed)?,
            _ => return None,
        };
        if let Some(slot) = fields.get_mut((key >> 3) as usize - 1) {
            let Field::Absent = std::mem::replace(slot, field) else { return None };
        }
    }
    Some(fields)
}

/// Takes a length, and then that many bytes.
#[inline]
pub(crate) fn delimited<'a>(message: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(varint(message)?).ok()?;
    message.split_off(..length)
}

/// Takes a number in its shortest form.
#[inline]
fn varint(message: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *message.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            let is_padded = byte == 0 && shift > 0;
            let overflows = shift == 63 && byte > 1;
            return (!is_padded && !overflows).then_some(number);
        }
    }
    None
}
