use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::json;

use super::*;

const VALUE: &str = r#"(-?[0-9]{1,20}(\.[0-9]{0,3})?(e-?[0-9]{1,3})?|"[0-9 :./TZ+,-]{0,26}"|"20[0-9]{2}-[01][0-9]-[0-3][0-9] [0-2][0-9]:30"|NaN|null|true|"\\ud83d"|\[1\]|\{\})"#;

fn publish(version: Version, topic: &str, payload: &[u8]) -> Vec<u8> {
    let properties: &[u8] = if version == Version::V5 { &[0] } else { &[] };
    let body = [&[0, topic.len() as u8], topic.as_bytes(), properties, payload].concat();
    [&[0x30, body.len() as u8 | 0x80, (body.len() >> 7) as u8], &body[..]].concat()
}

proptest! {
    #[test]
    fn any_values_give_a_row_or_a_reject(members in vec(("[nvtbsoN]", VALUE), 0..4)) {
        let members: Vec<_> = members.iter().map(|(key, value)| format!("\"{key}\":{value}")).collect();
        values(format!("{{{}}}", members.join(",")).as_bytes());
    }

    #[test]
    fn any_bytes_give_rows_or_rejects(body in vec(any::<u8>(), 0..60), text in r#"([\[\]{}:,"\\\n1]|"n":){0,20}"#) {
        values(&body);
        values(text.as_bytes());
    }

    #[test]
    fn any_cells_read_back_from_csv(cells in vec(r#"[a,;\t|"\r\n é]{0,6}"#, 1..6), delimiter in prop::sample::select(&b",;\t|"[..])) {
        let mut writer = ::csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(["n", "s"]).unwrap();
        for cell in &cells {
            writer.write_record(["1", cell]).unwrap();
        }
        let expected = cells.iter().map(|cell| json!({"n": "1", "s": Some(cell).filter(|it| !it.is_empty())}));
        prop_assert_eq!(csv(&writer.into_inner().unwrap()), Some(expected.collect()));
    }

    #[test]
    fn any_text_under_a_csv_header_gives_objects_or_is_refused(text in r#"[1a,;."\r\n\x00é]{0,40}"#) {
        csv(format!("n,v\n{text}").as_bytes());
    }

    #[test]
    fn any_publishes_read_back_however_they_are_cut(sent in vec(("[a-z/]{1,9}", vec(any::<u8>(), 130..300)), 0..5), piece_bytes in 1..400_usize) {
        for version in [Version::V3, Version::V5] {
            let bytes: Vec<u8> = sent.iter().flat_map(|(topic, payload)| publish(version, topic, payload)).collect();
            let expected = sent.iter().map(|(topic, payload)| Some((topic.clone().into(), payload.clone())));
            prop_assert_eq!(packets(&bytes, version, piece_bytes), expected.collect::<Vec<_>>());
        }
    }

    #[test]
    fn any_packets_are_read_alike_however_they_are_cut(packets in vec((any::<u8>(), vec(0..6_u8, 0..12)), 0..4)) {
        mqtt(&packets.iter().flat_map(|(kind, body)| [&[*kind, body.len() as u8], &body[..]].concat()).collect::<Vec<_>>());
    }

    #[test]
    fn any_damage_to_the_journal_costs_only_the_damaged_records(damage in vec(any::<u8>(), 0..24)) {
        journal(&damage);
    }
}
