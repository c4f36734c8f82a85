//! The three DER values that Fabric's headers and signatures are made of.

fn tagged(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = content.len().to_be_bytes();
    let length = without_leading_zeros(&length);
    let long_form = (content.len() >= 0x80).then_some(0x80 | length.len() as u8);
    [&[tag], long_form.as_slice(), length, content].concat()
}

/// Leaves one byte of a zero.
fn without_leading_zeros(digits: &[u8]) -> &[u8] {
    let zeros = digits.iter().take_while(|digit| **digit == 0).count();
    &digits[zeros.min(digits.len().saturating_sub(1))..]
}

/// An unsigned number, from its big-endian bytes.
pub(crate) fn integer(digits: &[u8]) -> Vec<u8> {
    let digits = without_leading_zeros(digits);
    let sign = digits.first().is_none_or(|first| *first >= 0x80).then_some(0);
    tagged(0x02, &[sign.as_slice(), digits].concat())
}

pub(crate) fn octets(bytes: &[u8]) -> Vec<u8> {
    tagged(0x04, bytes)
}

pub(crate) fn sequence(items: &[Vec<u8>]) -> Vec<u8> {
    tagged(0x30, &items.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_minimal_and_positive() {
        assert_eq!(integer(&[0, 0]), [2, 1, 0]);
        assert_eq!(integer(&[0, 0x7f]), [2, 1, 0x7f]);
        assert_eq!(integer(&[0, 0, 0x80]), [2, 2, 0, 0x80]);
    }

    #[test]
    fn lengths_from_128_take_the_long_form() {
        assert_eq!(octets(&[]), [4, 0]);
        assert_eq!(octets(&[9; 127])[..3], [4, 127, 9]);
        assert_eq!(octets(&[9; 128])[..4], [4, 0x81, 128, 9]);
        assert_eq!(octets(&[9; 256])[..5], [4, 0x82, 1, 0, 9]);
    }
}
