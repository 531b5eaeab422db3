"""Radiotap and 802.11, whose layouts depend on their own flags. Their numbers are little-endian."""

import functools

from dpkt import ieee80211, radiotap

from bpfdbg.capture.dissect import names
from bpfdbg.capture.dissect.fields import HEXADECIMAL, Notation, flags, little_endian, named
from bpfdbg.capture.dissect.layout import Header, Word, words
from bpfdbg.capture.dissect.walker import HeaderWalker, Part, UnreadableError

_WORD_SIZE = 4
_MORE_PRESENT = 1 << 31
_MOST_PRESENT_WORDS = 32
_PADS_THE_HEADER = 0x20
_LONGEST_SSID = 32

# The radiotap fields of the lowest bits of `present`, in order. Each is aligned to the size of its first word.
_RADIO_FIELDS = (
    [Word("tsft", 8)],
    [Word("flags", 1)],
    [Word("rate", 1)],
    [Word("freq", 2), Word("channel_flags", 2)],
    [Word("fhss", 2)],
    [Word("signal", 1)],
    [Word("noise", 1)],
    [Word("quality", 2)],
    [Word("tx_attenuation", 2)],
    [Word("db_tx_attenuation", 2)],
    [Word("tx_power", 1)],
    [Word("antenna", 1)],
    [Word("db_signal", 1)],
    [Word("db_noise", 1)],
    [Word("rx_flags", 2)],
    [Word("tx_flags", 2)],
)
_DBM = Notation(lambda value: f"{value} ({int.from_bytes(value.to_bytes(1), signed=True)} dBm)")
RADIOTAP = Header(
    "radiotap",
    [*words(radiotap.Radiotap, {"length": "len"}), Word("present", _WORD_SIZE)],
    "data",
    flags=flags(names.RADIOTAP_FLAGS),
    rate=Notation(lambda value: f"{value} ({value / 2:g} Mb/s)"),
    tsft=little_endian(8),
    **dict.fromkeys(("signal", "noise", "tx_power"), _DBM),
    **dict.fromkeys(("len", "freq", "quality", "tx_attenuation", "db_tx_attenuation"), little_endian(2)),
    **dict.fromkeys(("present", "channel_flags", "fhss", "rx_flags", "tx_flags"), HEXADECIMAL),
)

_TO_DS = 0x01
_FROM_DS = 0x02
PROTECTED = 0x40
_ORDERED = 0x80
_QOS_SUBTYPES = 0x8
_EMPTY_SUBTYPES = 0x4
_AGGREGATE = 0x8000  # of the QoS word as a load gives it
_FRAGMENT_NUMBER = 0x0F00  # of the sequence word, likewise
_CONTROL_WRAPPER = 7
_CONTROL = [Word("control", 1, [("subtype", 4), ("type", 2), ("version", 2)]), Word("flags", 1), Word("duration", 2)]
_SEQUENCE = Word("seq", 2)
_DATA_ADDRESSES = {
    0: ("da", "sa", "bssid"),
    _TO_DS: ("bssid", "sa", "da"),
    _FROM_DS: ("da", "bssid", "sa"),
    _TO_DS | _FROM_DS: ("ra", "ta", "da"),
}
_CONTROL_ADDRESSES = {
    ieee80211.C_ACK: ("ra",),
    ieee80211.C_CTS: ("ra",),
    _CONTROL_WRAPPER: ("ra",),
    ieee80211.C_PS_POLL: ("bssid", "ta"),
    ieee80211.C_CF_END: ("ra", "bssid"),
    ieee80211.C_CF_END_ACK: ("ra", "bssid"),
}
_BODIES = {
    ieee80211.M_BEACON: words(ieee80211.IEEE80211.Beacon),
    ieee80211.M_PROBE_RESP: words(ieee80211.IEEE80211.Beacon),
    ieee80211.M_PROBE_REQ: [],
    ieee80211.M_ASSOC_REQ: words(ieee80211.IEEE80211.Assoc_Req),
    ieee80211.M_DEAUTH: words(ieee80211.IEEE80211.Deauth),
    ieee80211.M_DISASSOC: words(ieee80211.IEEE80211.Disassoc),
}


def _show_sequence(value: int) -> str:
    number, fragment = divmod(int.from_bytes(value.to_bytes(2), "little"), 16)
    return f"{value:#x} (number {number}, fragment {fragment})"


WLAN = Header(
    "wlan",
    _CONTROL,
    "padding",
    type=named(names.WLAN_TYPES),
    flags=flags(names.WLAN_FLAGS),
    seq=Notation(_show_sequence),
    timestamp=little_endian(8),
    **dict.fromkeys(("duration", "interval", "reason"), little_endian(2)),
    **dict.fromkeys(("qos", "ht_control", "capability"), HEXADECIMAL),
    **dict.fromkeys(("ra", "ta", "da", "sa", "bssid"), names.MAC),
)


def enter_radiotap(walker: HeaderWalker) -> None:
    part = walker.enter(RADIOTAP)
    if part["version"] != 0:
        raise UnreadableError
    size = int.from_bytes(part.packed("len"), "little")
    present = int.from_bytes(part.packed("present"), "little")
    further = 0
    word = present
    while word & _MORE_PRESENT and further < _MOST_PRESENT_WORDS:
        word = int.from_bytes(walker.peek(_WORD_SIZE * further, _WORD_SIZE).to_bytes(_WORD_SIZE), "little")
        further += 1
    header = _radiotap_with(present % (1 << len(_RADIO_FIELDS)), further)
    if header.size <= size and not word & _MORE_PRESENT:
        walker.refine(header)
    walker.stretch(size)


@functools.lru_cache(maxsize=64)
def _radiotap_with(present: int, further_words: int) -> Header:
    layout = [Word("more_present", _WORD_SIZE * further_words, numeric=False)] if further_words else []
    size = RADIOTAP.size + _WORD_SIZE * further_words
    for bit, field in enumerate(_RADIO_FIELDS):
        if present >> bit & 1:
            if gap := -size % field[0].size:
                layout.append(Word("padding", gap, numeric=False))
            layout += field
            size += gap + sum(word.size for word in field)
    return RADIOTAP.followed_by(layout)


def enter_wlan(walker: HeaderWalker) -> bool:
    """Whether an LLC header follows, in the clear."""
    radio = walker.parts[-1] if walker.parts else None
    walker.carrier = WLAN.layer
    part = walker.enter(WLAN)
    if part["version"] != 0 or part["type"] not in names.WLAN_SUBTYPES:
        raise UnreadableError
    walker.refine(_wlan_with(part["type"], part["subtype"], part["flags"] & (_TO_DS | _FROM_DS | _ORDERED)))
    if part["flags"] & PROTECTED:
        return False
    if part["type"] == ieee80211.MGMT_TYPE and part["subtype"] in _BODIES:
        _enter_body(walker, part)
    if part["type"] != ieee80211.DATA_TYPE or part["subtype"] & _EMPTY_SUBTYPES:
        return False
    if radio and radio.has("flags") and radio["flags"] & _PADS_THE_HEADER:
        walker.stretch(part.header.size + -part.header.size % _WORD_SIZE)
    is_later_fragment = part["seq"] & _FRAGMENT_NUMBER
    is_aggregate = part.has("qos") and part["qos"] & _AGGREGATE
    return not is_later_fragment and not is_aggregate


def _addresses(roles: tuple[str, ...]) -> list[Word]:
    return [Word(role, 6) for role in roles]


@functools.cache
def _wlan_with(kind: int, subtype: int, frame_flags: int) -> Header:
    direction = frame_flags & (_TO_DS | _FROM_DS) if kind == ieee80211.DATA_TYPE else 0
    has_qos = kind == ieee80211.DATA_TYPE and subtype & _QOS_SUBTYPES
    if kind == ieee80211.CTL_TYPE:
        layout = _addresses(_CONTROL_ADDRESSES.get(subtype, ("ra", "ta")))
    else:
        layout = [*_addresses(_DATA_ADDRESSES[direction]), _SEQUENCE]
    if direction == _TO_DS | _FROM_DS:
        layout += _addresses(("sa",))
    if has_qos:
        layout.append(Word("qos", 2))
    if frame_flags & _ORDERED and (has_qos or kind == ieee80211.MGMT_TYPE):
        layout.append(Word("ht_control", _WORD_SIZE))
    return WLAN.followed_by(layout, subtype=named(names.WLAN_SUBTYPES[kind]))


def _enter_body(walker: HeaderWalker, part: Part) -> None:
    """The fixed part of a management frame, and the network's name where that comes next."""
    header = part.header
    walker.refine(_with_body(header, part["subtype"], None))
    if not part.has("reason") and walker.peek() == ieee80211.IE_SSID and walker.peek(1) <= _LONGEST_SSID:
        walker.refine(_with_body(header, part["subtype"], walker.peek(1)))


@functools.lru_cache(maxsize=256)
def _with_body(header: Header, subtype: int, ssid_size: int | None) -> Header:
    layout = list(_BODIES[subtype])
    if ssid_size is not None:
        layout += [Word("ssid_tag", 1), Word("ssid_len", 1)]
    if ssid_size:
        layout.append(Word("ssid", ssid_size, numeric=False))
    return header.followed_by(layout)


def fullest_headers() -> list[Header]:
    """Between them they have every field that there is."""
    every_radio_field = (1 << len(_RADIO_FIELDS)) - 1
    bridged = _wlan_with(ieee80211.DATA_TYPE, _QOS_SUBTYPES, _TO_DS | _FROM_DS | _ORDERED)
    management = _wlan_with(ieee80211.MGMT_TYPE, ieee80211.M_BEACON, 0)
    bodies = [_with_body(management, subtype, 1) for subtype in _BODIES]
    return [_radiotap_with(every_radio_field, 1), bridged, *bodies]
