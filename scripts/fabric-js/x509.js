// DER, certificates and Fabric's kind of ECDSA signature, from Node's own crypto.
'use strict';
const crypto = require('node:crypto');

const P256_ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;

const sha256 = (bytes) => crypto.createHash('sha256').update(bytes).digest();
const toNumber = (bytes) => BigInt(`0x${Buffer.from(bytes).toString('hex')}`);

function digits(number) {
  const hex = number.toString(16);
  return Buffer.from(hex.length % 2 ? `0${hex}` : hex, 'hex');
}

function der(tag, ...parts) {
  const content = Buffer.concat(parts);
  const length = digits(content.length);
  const longForm = content.length < 128 ? [] : [0x80 | length.length];
  return Buffer.concat([Buffer.from([tag, ...longForm]), length, content]);
}

const sequence = (...parts) => der(0x30, ...parts);
const octets = (bytes) => der(0x04, bytes);
const oid = (hex) => der(0x06, Buffer.from(hex, 'hex'));

function integer(number) {
  const bytes = digits(number);
  return der(0x02, Buffer.alloc(bytes[0] >> 7), bytes);
}

function sign(key, message) {
  const raw = crypto.sign('sha256', message, { key, dsaEncoding: 'ieee-p1363' });
  const [r, s] = [raw.subarray(0, 32), raw.subarray(32)].map(toNumber);
  return sequence(integer(r), integer(s > P256_ORDER / 2n ? P256_ORDER - s : s));
}

function verify(key, message, signature) {
  const s = toNumber(signature.subarray(6 + signature[3]));
  return s <= P256_ORDER / 2n && crypto.verify('sha256', message, key, signature);
}

// A key and a certificate for localhost. Without an issuer it is a root.
function issue(commonName, issuer, daysLeft = 2) {
  const { publicKey, privateKey } = crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const name = sequence(der(0x31, sequence(oid('550403'), der(0x0c, Buffer.from(commonName)))));
  const day = (offset) => {
    const stamp = new Date(Date.now() + offset * 86400e3).toISOString().replace(/\D/g, '');
    return der(0x17, Buffer.from(`${stamp.slice(2, 14)}Z`));
  };
  const extension = issuer
    ? sequence(oid('551d11'), octets(sequence(der(0x82, Buffer.from('localhost')))))
    : sequence(oid('551d13'), octets(sequence(der(0x01, Buffer.from([0xff])))));
  const ecdsaWithSha256 = sequence(oid('2a8648ce3d040302'));
  const content = sequence(
    der(0xa0, integer(2)),
    integer(toNumber(crypto.randomBytes(8))),
    ecdsaWithSha256,
    issuer?.name ?? name,
    sequence(day(-9), day(daysLeft)),
    name,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(extension)),
  );
  const signature = der(0x03, Buffer.alloc(1), sign(issuer?.key ?? privateKey, content));
  const certificate = new crypto.X509Certificate(sequence(content, ecdsaWithSha256, signature));
  return {
    name,
    key: privateKey,
    der: certificate.raw,
    pem: Buffer.from(certificate.toString()),
    keyPem: Buffer.from(privateKey.export({ type: 'pkcs8', format: 'pem' })),
  };
}

module.exports = { integer, issue, octets, sequence, sha256, sign, verify };
