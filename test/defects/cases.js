// A case for each rule: `[version, script, clause, message]`. The last packet of the script has the defect.
// `>` is from the client and `<` from the broker, `L` is the true Remaining Length, and brackets hold the marked bytes.
// A script that does not begin with a CONNECT begins with a plain one, and its CONNACK.

const V3 = "10 L 00 06 'MQIsdp' 03";
const V4 = "10 L 00 04 'MQTT' 04";
const V5 = "10 L 00 04 'MQTT' 05";
const ID = "00 01 'd'";
const T = "00 01 't'";
export const SECRET = 'Kq7-ZmW3_xRv9';
const LOGIN = `00 01 'u' 00 0d '${SECRET}'`;
const asking = (properties) => `> ${V5} 02 00 3c ${properties} ${ID}`;
const allowing = (properties) => `${asking('00')} < 20 L 00 00 ${properties}`;
const ACCEPTED = '< 20 03 00 00 00';
const METHOD = "15 00 01 'm'";
const section = (place, version = '5.0') => `MQTT ${version} section ${place}`;

export const CASES = [
  [4, "> [80] L 00 01 00 01 't' 00", 'MQTT-3.8.1-1', /SUBSCRIBE's first byte is 0x80, .* 0x82$/],
  [3, "> [80] L 00 01 00 01 't' 00", section('3.8', '3.1'), /0x82$/],
  [4, `> 30 L ${T} 'x' > [60] 02 00 01`, 'MQTT-3.6.1-1', /PUBREL's first byte is 0x60, .* 0x62$/],
  [5, `> [a0] L 00 01 00 ${T}`, 'MQTT-3.10.1-1', /UNSUBSCRIBE/],
  [4, '> [c1] 00', 'MQTT-2.2.2-1', /PINGREQ/],
  [5, '< [42] 02 00 01', 'MQTT-2.1.3-1', /PUBACK/],
  [4, '> [e1] 00', 'MQTT-3.14.1-1', /DISCONNECT/],
  [4, '> [f0] 00', section('2.2.1', '3.1.1'), /type 15/],
  [4, '> [90] 03 00 01 00', section('2.2.1', '3.1.1'), /only a broker may send/],
  [4, '< [e0] 00', section('2.2.1', '3.1.1'), /only a client may send/],
  [5, '> [00] 00', section('2.1.2'), /type is 0/],
  [4, '> 30 [ff ff ff ff]', section('2.2.3', '3.1.1'), /more than four bytes/],
  [5, '> c0 [80 00]', 'MQTT-1.5.5-1', /more bytes than it needs/],
  [4, '> c0 02 [00 00]', section('2.2.3', '3.1.1'), /2 bytes beyond its last field/],
  [4, "> 30 03 00 05 ['a']", section('2.2.3', '3.1.1'), /ends inside its topic, .* 1 of 5 bytes/],
  [4, `> 32 [03] ${T}`, section('2.2.3', '3.1.1'), /ends before its packet id/],

  [4, "> 30 L [00 00] 'x'", 'MQTT-4.7.3-1', /PUBLISH's topic is empty/],
  [5, '> 30 L [00 00] 00', 'MQTT-4.7.3-1', /topic is empty/],
  [4, "> 30 L 00 07 'a/day' ['+'] '1'", 'MQTT-3.3.2-2', /topic "a\/day\+1" has the wildcard \+/],
  [4, "> 30 L 00 04 ['caf' e9]", 'MQTT-1.5.3-1', /topic "caf\\xe9" is not valid UTF-8/],
  [5, '> 30 L 00 03 [ed a0 80] 00', 'MQTT-1.5.4-1', /UTF-8/],
  [4, "> 30 L 00 02 'a' [00]", 'MQTT-1.5.3-2', /"a\\x00" has U\+0000/],
  [4, "> 30 L 00 04 'é' [09] 'b'", section('1.5.3', '3.1.1'), /"é\\tb" has a tab/],
  [5, "> 30 L 00 02 'a' [0d] 00", section('1.5.4'), /"a\\r" has a carriage return/],
  [4, "> 30 L 00 04 [1b] '[2J'", section('1.5.3', '3.1.1'), /"\\x1b\[2J" has the control character U\+001B/],
  [5, '> 30 L 00 03 [ef bf bf] 00', section('1.5.4'), /non-character U\+FFFF/],
  [4, `> 30 L 00 c9 ['${'/'.repeat(201)}']`, 'Mosquitto', /202 levels/],
  [4, `> [36] L ${T} 00 01`, 'MQTT-3.3.1-4', /QoS 3/],
  [4, `> [38] L ${T}`, 'MQTT-3.3.1-2', /DUP/],
  [4, `> 32 L ${T} [00 00]`, 'MQTT-2.3.1-1', /packet id is 0/],
  [5, `> 32 L ${T} [00 00] 00`, 'MQTT-2.2.1-3', /packet id is 0/],
  [5, `< 32 L ${T} [00 00] 00`, 'MQTT-2.2.1-4', /packet id is 0/],
  [4, `> 34 L ${T} 00 07 < 50 02 00 07 > 34 L ${T} [00 07]`, 'MQTT-2.3.1-2', /7 is in use: the PUBCOMP/],
  [4, `< 34 L ${T} 00 07 > [40] 02 00 07`, 'MQTT-3.3.4-1', /QoS 2 message 7, which waits for a PUBREC/],
  [5, '> 40 03 00 07 [01]', 'MQTT-3.4.2-1', /reason code 0x01/],
  [5, '> 62 03 00 07 [87]', 'MQTT-3.6.2-1', /reason code 0x87/],

  [5, `> 30 L ${T} 01 [7f]`, section('2.2.2.2'), /unknown property, 0x7f/],
  [5, `> 30 L ${T} 03 [21] 00 01`, section('2.2.2.2'), /may not have the property Receive Maximum/],
  [5, `> 30 L ${T} 04 01 00 [01 00]`, section('3.3.2.3'), /more than one Payload Format Indicator/],
  [5, `> 30 L ${T} 02 01 [02]`, section('3.3.2.3'), /only be 0 or 1/],
  [5, `> 30 L ${T} 02 [23 00 01]`, section('2.2.2.1'), /runs past/],
  [5, `> 30 L ${T} 02 01 01 [ff]`, section('3.3.2.3.2'), /payload is not UTF-8/],
  [5, `> 30 L ${T} 04 08 00 01 ['#']`, 'MQTT-3.3.2-14', /Response Topic "#"/],
  [5, `> 30 L ${T} 02 [0b 01]`, 'MQTT-3.3.4-6', /Subscription Identifier/],
  [5, `> 30 L ${T} 03 [23 00 00]`, 'MQTT-3.3.2-8', /may not be 0/],
  [5, `> 30 L ${T} 03 [23 00 01]`, 'MQTT-3.3.2-9', /the broker allows none/],
  [
    5,
    `${asking('03 22 00 02')} ${ACCEPTED} < 30 L ${T} 03 [23 00 03]`,
    'MQTT-3.3.2-11',
    /client allows up to 2/,
  ],
  [
    5,
    `${allowing('03 22 00 05')} > 30 L ${T} 03 23 00 01 > 30 L 00 00 03 [23 00 02]`,
    section('3.3.4'),
    /never assigned a topic/,
  ],
  [5, `${allowing('02 24 01')} > [34] L ${T} 00 01 00`, 'MQTT-3.2.2-11', /allowed at most 1/],
  [5, `${allowing('02 25 00')} > [31] L ${T} 00`, 'MQTT-3.2.2-14', /RETAIN/],
  [5, `${allowing('05 27 00 00 00 06')} > 30 [L] ${T} 00 'x'`, 'MQTT-3.2.2-15', /7 bytes, .* is 6/],
  [5, `${asking('05 27 00 00 00 0b')} ${ACCEPTED} < 30 [L] ${T} 00 'longer'`, 'MQTT-3.1.2-24', /12 bytes/],
  [
    5,
    `${asking('02 17 00')} ${ACCEPTED} < 40 L 00 01 80 04 [1f 00 01 'x']`,
    'MQTT-3.1.2-29',
    /Reason String/,
  ],

  [4, '> 82 [L] 00 01', 'MQTT-3.8.3-3', /no filter/],
  [5, '> a2 [L] 00 01 00', 'MQTT-3.10.3-2', /no filter/],
  [4, '> 82 L 00 01 [00 00] 00', 'MQTT-4.7.3-1', /filter is empty/],
  [4, "> 82 L 00 01 00 05 'a/' ['#'] '/#' 00", 'MQTT-4.7.1-2', /filter "a\/#\/#"/],
  [5, "> 82 L 00 01 00 00 02 'a' ['#'] 00", 'MQTT-4.7.1-1', /filter "a#"/],
  [4, "> a2 L 00 01 00 02 ['+'] 'a'", 'MQTT-4.7.1-3', /UNSUBSCRIBE's filter "\+a"/],
  [4, `> 82 L 00 01 ${T} [03]`, 'MQTT-3.8.3-4', /QoS 3/],
  [5, `> 82 L 00 01 00 ${T} [40]`, 'MQTT-3.8.3-5', /reserved bits/],
  [5, `> 82 L 00 01 00 ${T} [30]`, section('3.8.3.1'), /Retain Handling/],
  [5, `> 82 L 00 01 02 0b [00] ${T} 00`, section('3.8.2.1'), /Subscription Identifier may not be 0/],
  [5, "> 82 L 00 01 00 00 0a '$share/g/t' [04]", 'MQTT-3.8.3-4', /No Local/],
  [5, "> 82 L 00 01 00 00 09 ['$share//t'] 00", 'MQTT-4.8.2-1', /empty share name/],
  [5, "> 82 L 00 01 00 00 08 ['$share/g'] 00", 'MQTT-4.8.2-2', /no filter after/],
  [4, "> 82 L 00 01 00 06 ['$share'] 00", 'Mosquitto', /lacks a share name/],
  [5, `${allowing('02 28 00')} > 82 L 00 01 00 00 01 ['#'] 00`, section('3.2.2.3.11'), /wildcard/],
  [5, `${allowing('02 29 00')} > 82 L 00 01 02 [0b 01] ${T} 00`, section('3.2.2.3.12'), /Identifier/],
  [5, `${allowing('02 2a 00')} > 82 L 00 01 00 00 0a ['$share/g/t'] 00`, section('3.2.2.3.13'), /shared/],
  [4, `> 82 L 00 01 ${T} 00 < 90 L 00 01 [03]`, 'MQTT-3.9.3-2', /return code 0x03/],
  [4, `> 82 L 00 01 ${T} 00 < 90 L 00 01 [00 00]`, 'MQTT-3.8.4-5', /has 2 for 1/],

  [4, `> 10 L 00 04 ['MQTT' 03] 02 00 3c ${ID}`, section('2.2', '3.1'), /level 3 needs "MQIsdp"/],
  [4, `> 10 L 00 06 ['MQIsdp' 04] 02 00 3c ${ID}`, 'MQTT-3.1.2-1', /level 4 needs "MQTT"/],
  [4, `> 10 L 00 04 'MQTT' [02] c2 00 3c ${ID} ${LOGIN}`, 'MQTT-3.1.2-2', /level is 2/],
  [4, `> ${V4} [03] 00 3c ${ID}`, 'MQTT-3.1.2-3', /reserved flag/],
  [4, `> ${V4} [0a] 00 3c ${ID}`, 'MQTT-3.1.2-13', /Will QoS of 1, and no will/],
  [5, `> ${V5} [22] 00 3c 00 ${ID}`, 'MQTT-3.1.2-13', /Will Retain/],
  [4, `> ${V4} [de] 00 3c ${ID} ${T} 00 00 ${LOGIN}`, 'MQTT-3.1.2-14', /QoS 3/],
  [4, `> ${V4} [42] 00 3c ${ID} 00 0d '${SECRET}'`, 'MQTT-3.1.2-22', /password and no user name/],
  [4, `> ${V4} c6 00 3c ${ID} [00 00] 00 00 ${LOGIN}`, 'MQTT-4.7.3-1', /will topic is empty/],
  [4, `> ${V4} c6 00 3c ${ID} 00 02 'a' ['#'] 00 00 ${LOGIN}`, 'MQTT-4.7.1-1', /will topic "a#"/],
  [4, `> ${V4} 00 00 3c [00 00]`, 'MQTT-3.1.3-7', /Clean Session/],
  [3, `> ${V3} 02 00 3c [00 00]`, section('3.1', '3.1'), /client id is empty/],
  [4, `> ${V4} c2 00 3c 00 02 ['d' e9] ${LOGIN}`, 'MQTT-1.5.3-1', /client id "d\\xe9"/],
  [
    4,
    `> 10 [L] 00 04 'MQTT' 04 c2 00 3c ${ID} 00 0d '${SECRET}'`,
    'MQTT-3.1.2-21',
    /ends before its password/,
  ],
  [4, `> ${V4} 82 00 3c ${ID} ${LOGIN}`, section('2.2.3', '3.1.1'), /15 bytes beyond its last field/],
  [4, `> ${V4} c2 00 3c 00 0e 'd' ${LOGIN}`, section('2.2.3', '3.1.1'), /ends inside its user name/],
  [5, asking('03 21 [00 00]'), section('3.1.2.11'), /Receive Maximum may not be 0/],
  [5, asking(`10 16 00 0d '${SECRET}'`), section('3.1.2.11.10'), /no method/],
  [5, asking(`14 ${METHOD} 16 00 03 '${SECRET}'`), section('2.2.2.2'), /an unknown property$/],
  [5, asking('05 [27 00 00 00 02]'), 'Mosquitto', /no room for a CONNACK/],
  [
    4,
    `> ${V4} 02 00 3c ${ID} < 20 02 00 00 > [10] L 00 04 'MQTT' 04 c2 00 3c ${ID} ${LOGIN}`,
    'MQTT-3.1.0-2',
    /second/,
  ],

  [4, `> ${V4} 02 00 3c ${ID} < 20 02 [01] 00`, 'MQTT-3.2.2-1', /Session Present/],
  [5, `${asking('00')} < 20 03 [02] 00 00`, 'MQTT-3.2.2-1', /reserved flags/],
  [5, `> ${V5} 02 00 3c 00 00 00 < 20 03 [00 00 00]`, 'MQTT-3.2.2-16', /assigns no client id/],
  [5, allowing("04 [1a 00 01 'r']"), 'MQTT-3.1.2-28', /Response Information/],
  [5, '< [20] 03 00 00 00', 'MQTT-3.2.0-2', /second/],
  [5, `> [f0] L 19 04 ${METHOD}`, 'MQTT-4.12.0-7', /named no Authentication Method/],
  [5, `${asking(`04 ${METHOD}`)} < f0 L [18 04 15 00 01 'n']`, 'MQTT-4.12.0-5', /lacks the CONNECT's/],
  [5, '> e0 L 00 05 [11 00 00 00 01]', section('3.14.2.2.2'), /CONNECT's was 0/],
  [5, '< e0 L 80 05 [11 00 00 00 01]', 'MQTT-3.14.2-2', /only a client/],
  [5, '> e0 01 [01]', 'MQTT-3.14.2-1', /0x01/],
  [5, '> e0 01 [8e]', 'MQTT-3.14.2-1', /0x8e is one that only a broker may send/],
  [5, '< e0 01 [04]', 'MQTT-3.14.2-1', /0x04 is one that only a client may send/],

  [
    4,
    `> 30 05 ${T} '{"temp":21.5,"unit":"C","note":"${'long enough '.repeat(12)}"}'`,
    section('2.2.3', '3.1.1'),
    /likely cause is the PUBLISH to "t" before them, whose Remaining Length of 5 bytes/,
  ],
  [4, `> 30 05 ${T} 'ab' ff 03 01 02 03`, section('2.2.3', '3.1.1'), /likely cause is the PUBLISH/],
].map(([version, script, clause, message]) => ({ version, script, clause, message }));

/** Packets that are unusual but legal. */
export const LEGAL = [
  [3, `> 8a L 00 01 ${T} 00 < 90 03 00 01 80`],
  [3, `> ${V3} c2 00 3c ${ID} < 20 02 00 00`],
  [4, `> 10 L 00 04 'MQTT' 84 02 00 3c 00 00 < 20 02 00 00`],
  [5, `> ${V5} 42 00 3c 00 ${ID} 00 01 'p' < 20 02 00 01`],
  [4, `> 32 L ${T} 00 01 > 3a L ${T} 00 01 < 40 02 00 01 > 34 L ${T} 00 01 < 50 02 00 01 < 50 02 00 01`],
  [4, '> 40 02 00 09 > 62 02 00 09 < 70 02 00 09'],
  [5, `> 34 L ${T} 00 01 00 < 50 03 00 01 87 > 32 L ${T} 00 01 00 < 40 03 00 01 10`],
  [5, `< 30 L ${T} 04 0b 01 0b 02 > 30 L 00 05 '/ ' ef bb bf 00`],
  [5, `${allowing('03 22 00 05')} > 30 L ${T} 03 23 00 05 > 30 L 00 00 03 23 00 05`],
  [4, "> 82 L 00 01 00 05 '+/+/#' 02 00 0a '$share/g/#' 00 00 07 '$shared' 01"],
].map(([version, script]) => ({ version, script }));
