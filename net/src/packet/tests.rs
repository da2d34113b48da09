use proptest::collection::vec;
use proptest::prelude::*;

use super::samples::{self, has_right_checksums, seeded, slow_sum};
use super::*;

fn tuples(protocol: u8) -> impl Strategy<Value = Tuple> {
    (any::<[u32; 2]>(), 1..=u16::MAX, 1..=u16::MAX).prop_map(move |([from, to], source, port)| {
        let port = if protocol == ICMP { 0 } else { port };
        Tuple { protocol, source: (from.into(), source), destination: (to.into(), port) }
    })
}

fn tuple_pairs() -> impl Strategy<Value = (Tuple, Tuple)> {
    prop::sample::select(vec![TCP, UDP, ICMP]).prop_flat_map(|p| (tuples(p), tuples(p)))
}

fn device_header(kind: u8, size: u16, start: u16, offset: u16) -> Vec<u8> {
    [[1, kind], [0, 0], size.to_ne_bytes(), start.to_ne_bytes(), offset.to_ne_bytes()].concat()
}

/// As the kernel hands it over: with only the pseudo-header summed.
fn offloaded(mut packet: Vec<u8>, segment_size: u16) -> Vec<u8> {
    let protocol = packet[ip::PROTOCOL];
    let at = if protocol == TCP { tcp::CHECKSUM } else { UDP_CHECKSUM };
    let len = ((packet.len() - IP_LEN) as u16).to_be_bytes();
    let pseudo = slow_sum(&[&packet[ip::SOURCE..IP_LEN], &[0, protocol], &len].concat());
    put16(&mut packet, IP_LEN + at, pseudo);
    [device_header((segment_size > 0).into(), segment_size, 20, at as u16), packet].concat()
}

fn on_wire(packet: Packet) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    packet.segment(|segment| all.push(segment.to_vec()));
    all
}

/// The frames that would be written to the device.
fn coalesce(packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (mut coalescer, mut frames) = (Coalescer::default(), Vec::new());
    let mut emit = |p: Packet| frames.push([&p.device_header(), p.bytes()].concat());
    for mut bytes in packets.iter().cloned() {
        if let Some(packet) = Packet::parse(&mut bytes) {
            coalescer.push(packet, &mut emit);
        }
    }
    coalescer.flush(&mut emit);
    frames
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_sum_agrees_with_the_rfc(bytes in vec(any::<u8>(), 0..300)) {
        prop_assert_eq!(checksum::sum(&bytes), slow_sum(&bytes));
    }

    #[test]
    fn segments_carry_the_data_in_order_and_join_again(
        tuple in tuples(TCP),
        sequence in prop_oneof![any::<u32>(), Just(u32::MAX - 100)],
        data in vec(any::<u8>(), 1..5000),
        size in 3..1500u16,
    ) {
        let whole = samples::tcp(tuple, ACK | PSH, sequence, &data);
        let segments = on_wire(Packet::from_device(&mut offloaded(whole.clone(), size)).unwrap());
        prop_assert_eq!(segments.len(), data.len().div_ceil(size.into()));
        for (index, (segment, chunk)) in segments.iter().zip(data.chunks(size.into())).enumerate() {
            let flags = if index + 1 == segments.len() { ACK | PSH } else { ACK };
            let at = sequence.wrapping_add(index as u32 * u32::from(size));
            prop_assert!(has_right_checksums(segment));
            prop_assert_eq!(usize::from(get16(segment, ip::LEN)), segment.len());
            prop_assert_eq!(&segment[IP_LEN..], &samples::tcp(tuple, flags, at, chunk)[IP_LEN..]);
        }

        let frames = coalesce(&segments);
        prop_assert_eq!(frames.len(), 1);
        let expected = if segments.len() == 1 { whole } else { offloaded(whole, size).split_off(10) };
        prop_assert_eq!(&frames[0][DEVICE_HEADER_LEN..], &expected);
    }

    #[test]
    fn joining_never_changes_what_a_receiver_sees(
        ends in [tuples(TCP), tuples(TCP)],
        steps in vec((0..8usize, prop::sample::select(vec![0, 40, 100, 100, 100, 120]), 0..12u8), 1..40),
    ) {
        let mut next = [0u32; 2];
        let mut packets = Vec::new();
        for (which, len, oddity) in steps {
            let which = usize::from(which == 0);
            let flags = match oddity { 0 => ACK | PSH, 1 => ACK | FIN, _ => ACK };
            next[which] += if oddity == 2 { 100 } else { 0 };
            packets.push(samples::tcp(ends[which], flags, next[which], &vec![oddity; len]));
            next[which] += len as u32;
        }
        let mut frames = coalesce(&packets);
        let again = frames.iter_mut().flat_map(|frame| on_wire(Packet::from_device(frame).unwrap()));
        let but_for_id = |packet: Vec<u8>| packet[ip::SOURCE..].to_vec();
        prop_assert!(again.map(but_for_id).eq(packets.into_iter().map(but_for_id)));
    }

    #[test]
    fn a_translated_packet_is_the_one_that_would_have_been_sent(
        (old, new) in tuple_pairs(),
        data in vec(any::<u8>(), 0..200),
        is_offloaded: bool,
    ) {
        let plain = samples::packet(old, &data);
        let mut frame = match old.protocol {
            TCP | UDP if is_offloaded => offloaded(plain, 0),
            _ => [vec![0; DEVICE_HEADER_LEN], plain].concat(),
        };
        let mut packet = Packet::from_device(&mut frame).unwrap();
        prop_assert_eq!(packet.tuple(), Some(old));
        packet.set_tuple(new);
        prop_assert_eq!(on_wire(packet), [samples::packet(new, &data)]);
    }

    #[test]
    fn an_error_is_translated_inside_and_out((old, new) in tuple_pairs(), quoted in 28..60usize) {
        let error = |about: Tuple| {
            samples::error(about.destination.0, &samples::packet(about, &[7; 40])[..quoted & !1])
        };
        let mut bytes = error(old);
        let mut packet = Packet::parse(&mut bytes).unwrap();
        prop_assert_eq!(packet.tuple(), Some(old.reversed()));
        packet.set_tuple(new.reversed());
        prop_assert_eq!(bytes, error(new));
    }

    #[test]
    fn a_refusal_answers_the_sender_and_is_not_refused_in_turn((tuple, _) in tuple_pairs()) {
        let mut bytes = samples::packet(tuple, &[0; 1000]);
        let mut refusal = Packet::parse(&mut bytes).unwrap().refusal().unwrap();
        prop_assert!(has_right_checksums(&refusal) && refusal.len() <= 576);
        let refusal = Packet::parse(&mut refusal).unwrap();
        prop_assert_eq!(refusal.tuple(), Some(tuple.reversed()));
        prop_assert_eq!(refusal.refusal(), None);
    }
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn a_mangled_packet_causes_no_panic_and_keeps_its_source(
        (tuple, other) in tuple_pairs(),
        is_error: bool,
        header in (0..3u8, 0..2u8, 0..64u16, prop_oneof![Just(20), 0..90u16], 0..20u16),
        damage in vec((0..70usize, prop_oneof![any::<u8>(), 0..90u8]), 0..4),
        len in prop_oneof![Just(200), 0..110usize],
    ) {
        let mut bytes = samples::packet(tuple, &[1; 30]);
        if is_error {
            bytes = samples::error(other.source.0, &bytes);
        }
        bytes.truncate(len);
        let len = bytes.len();
        if len >= 4 {
            put16(&mut bytes, ip::LEN, len as u16);
        }
        for (at, value) in damage.into_iter().filter(|(at, _)| *at < len) {
            bytes[at] = value;
        }
        coalesce(&[bytes.clone(), bytes.clone()]);

        let (flags, kind, size, start, offset) = header;
        let mut frame = [device_header(kind, size, start, offset), bytes.clone()].concat();
        frame[0] = flags;
        if let Some(mut packet) = Packet::from_device(&mut frame) {
            prop_assert_eq!(packet.source().to_bits(), get32(&bytes, ip::SOURCE));
            packet.refusal();
            packet.device_header();
            packet.set_tuple(other);
            packet.take_hop(4);
            let source = packet.source().to_bits();
            prop_assert!(on_wire(packet).iter().all(|sent| get32(sent, ip::SOURCE) == source));
        }
    }
}

#[test]
fn a_run_never_outgrows_an_ip_packet() {
    let end = (Ipv4Addr::new(10, 0, 0, 1), 1);
    let tuple = Tuple { protocol: TCP, source: end, destination: end };
    let packets: Vec<_> =
        (0..100).map(|n| samples::tcp(tuple, ACK, n * 1000, &[0; 1000])).collect();
    let lens: Vec<_> = coalesce(&packets).iter().map(Vec::len).collect();
    assert_eq!(lens, [65_062, 35_062]);
}
