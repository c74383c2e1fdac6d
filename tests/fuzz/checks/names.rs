//! Periods and networks mean the same when they are written out.

#[path = "../../../src/policy/networks.rs"]
#[allow(dead_code, reason = "the rest reads no text")]
mod networks;

use networks::{Networks, parse_network, untranslated};

use crate::quota::Period;

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(period) = text.parse::<Period>() {
        assert_eq!((period.to_string(), Period::from_number(period.number())), (text.to_string(), Some(period)));
        assert!(period.plus(-1) <= period && period <= period.plus(1) && period.plus(0) == period);
    }
    // A stored number can be any.
    if let Some(period) = input.first_chunk().and_then(|&bytes| Period::from_number(u32::from_le_bytes(bytes))) {
        assert!(period.to_string().parse::<Period>().ok().is_none_or(|read| read.unit() == period.unit()));
        assert_eq!(period.plus(1).unit(), period.unit());
    }

    for network in parse_network(&text).into_iter().flat_map(|network| [network, untranslated(network)]) {
        assert_eq!(parse_network(&network.to_string()), Some(network));
        assert_eq!(network.addr(), network.addr().to_canonical());
        let mut networks = Networks::default();
        networks.add(network, ());
        assert!(networks.find(network.network()).and(networks.find(network.broadcast())).is_some());
    }
}
