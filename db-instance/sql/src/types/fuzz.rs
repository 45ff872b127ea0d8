//! Whatever a client or a disk gives as a value is refused, or is one that can be written in every form.

use super::{KINDS, TimeZone, Type, Value, binary, key, stored, text};

#[rustfmt::skip]
const SPELLINGS: [&str; 14] = [
    "t", "-32768", "9223372036854775807", "-1234567890.0987654321e-7", "NaN", "añb", "\\x00ff", "2024-02-29",
    "9999-12-31 23:59:59.999999+05:30", "0001-01-01 00:00 Europe/Oslo", "1 year 2 mons -3 days 04:05:06.7", "P1Y2M3DT4H",
    "{1,NULL,\"3\"}", "{\"2024-02-29\"}",
];

fn write_every_form(value: &Value, ty: Type) {
    if !value.is_null() {
        text::to_string(value, ty, &TimeZone::UTC);
        binary::write(value, ty, &mut Vec::new());
        if !ty.array {
            key::write(value, &mut Vec::new());
        }
    }
}

#[test]
fn fuzzed_values_cause_no_panic() {
    let types = KINDS[1..]
        .iter()
        .map(|info| Type::of(info.kind))
        .flat_map(|ty| [ty, ty.in_array()]);
    for ty in types {
        let mut valid: Vec<Vec<u8>> = SPELLINGS.map(Into::into).into();
        for value in SPELLINGS
            .iter()
            .filter_map(|it| text::read(it, ty, &TimeZone::UTC).ok())
        {
            binary::write(&value, ty, valid.push_mut(Vec::new()));
            if !ty.array {
                stored::write(&value, ty, valid.push_mut(Vec::new()));
            }
        }
        for input in ashlar_fuzz::bytes(3000, valid) {
            let spelled = text::utf8(&input.0).and_then(|it| text::read(it, ty, &TimeZone::UTC));
            let mut kept = Value::Null;
            let kept =
                (!ty.array && stored::read(Some(&input.0), ty, &mut kept).is_ok()).then_some(kept);
            for value in [spelled.ok(), binary::read(&input.0, ty).ok(), kept]
                .iter()
                .flatten()
            {
                write_every_form(value, ty);
            }
        }
    }
}
