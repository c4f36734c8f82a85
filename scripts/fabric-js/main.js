// Broadcasts to four parties and verifies what they deliver, in both dialects.
'use strict';
const assert = require('node:assert/strict');
const path = require('node:path');
const grpc = require('@grpc/grpc-js');
const { common, orderer } = require('@hyperledger/fabric-protos');
const { envelope, seekInfo } = require('./messages');
const { startNetwork } = require('./network');
const { Verifier } = require('./verifier');
const { issue, sha256 } = require('./x509');

const { BAD_REQUEST, FORBIDDEN, NOT_FOUND, SUCCESS } = common.Status;
const { CONFIG_UPDATE, DELIVER_SEEK_INFO, ENDORSER_TRANSACTION } = common.HeaderType;
const hex = (bytes) => Buffer.from(bytes).toString('hex');

async function exchange(stream, requests) {
  requests.forEach((request) => stream.write(request));
  stream.end();
  const responses = [];
  for await (const response of stream) responses.push(response);
  return responses;
}

const statuses = async (stream, requests) =>
  (await exchange(stream, requests)).map((response) => response.getStatus());

async function test(arma, work, dialect, tls) {
  const flags = { plain: ['--plain-clients'], TLS: [], 'mutual TLS': ['--fabric-mutual-tls'] }[tls];
  const network = await startNetwork(arma, path.join(work, `${dialect} ${tls}`), dialect, flags);
  const user = issue('user', network.root);
  const shown = tls === 'mutual TLS' ? [user.keyPem, user.pem] : [];
  const credentials = tls === 'plain'
    ? grpc.credentials.createInsecure()
    : grpc.credentials.createSsl(network.root.pem, ...shown);
  const options = { 'grpc.ssl_target_name_override': 'localhost', 'grpc.enable_http_proxy': 0 };
  const clients = network.addresses.map((at) => new orderer.AtomicBroadcastClient(at, credentials, options));

  const transaction = (data, header, signer = user) =>
    envelope(signer, ENDORSER_TRANSACTION, Buffer.from(data), header);
  const seek = (info, header, signer = user) =>
    envelope(signer, DELIVER_SEEK_INFO, info, { tlsCertHash: sha256(user.der), ...header });
  const sent = [];
  let genesis;

  async function broadcastToAll(envelopes) {
    const answers = await Promise.all(clients.map((it) => statuses(it.broadcast(), envelopes)));
    answers.forEach((answer) => assert.deepEqual(answer, envelopes.map(() => SUCCESS)));
    sent.push(...envelopes.map((it) => hex(it.serializeBinary())));
  }

  // Gives the last block that it has verified.
  async function follow(client) {
    const stream = client.deliver();
    stream.end(seek(seekInfo('oldest', Number.MAX_SAFE_INTEGER)));
    const found = [];
    let verifier;
    for await (const response of stream) {
      const block = response.getBlock();
      if (!verifier) {
        assert(network.genesis.equals(block.serializeBinary()), 'block 0 is the genesis block');
        genesis = block;
        verifier = new Verifier(dialect, block);
        continue;
      }
      found.push(...verifier.checkBlock(block).map(hex));
      if (found.length >= sent.length) {
        assert.deepEqual(found.sort(), [...sent].sort());
        stream.on('error', () => {}).cancel();
        return block;
      }
    }
    return assert.fail('the stream ended early');
  }

  const many = (label) => Array.from({ length: 100 }, (_, at) => transaction(`${label} ${at}`));
  await broadcastToAll([...many('first'), transaction(Buffer.alloc(200_000))]);
  await Promise.all(clients.map(follow));

  const stranger = issue('stranger', issue('another root'));
  const expired = issue('expired', network.root, -1);
  for (const [request, status] of [
    [transaction('x', { channelId: 'bank' }), BAD_REQUEST],
    [transaction('x', { type: CONFIG_UPDATE }), BAD_REQUEST],
    [transaction('x').setPayload(Buffer.from('not a payload')), BAD_REQUEST],
    [transaction('x', {}, expired), BAD_REQUEST],
    [transaction('x', {}, stranger), FORBIDDEN],
    [transaction('x').setSignature(transaction('y').getSignature()), FORBIDDEN],
  ]) {
    assert.deepEqual(await statuses(clients[1].broadcast(), [request]), [status]);
  }
  for (const [request, status] of [
    [seek(seekInfo(2, 1)), BAD_REQUEST],
    [seek(seekInfo(0, 0), { channelId: 'bank' }), NOT_FOUND],
    [seek(seekInfo(1e6, 1e6)), NOT_FOUND],
    [seek(seekInfo(0, 0), {}, stranger), FORBIDDEN],
    [seek(seekInfo(0, 0), {}, expired), FORBIDDEN],
  ]) {
    assert.deepEqual(await statuses(clients[1].deliver(), [request]), [status]);
  }

  await network.kills.shift()();
  clients.shift().close();
  await broadcastToAll(many('without party 1'));
  const ends = await Promise.all(clients.map(follow));
  assert.equal(new Set(ends.map((block) => hex(block.getHeader().serializeBinary()))).size, 1);

  const contentType = orderer.SeekInfo.SeekContentType.HEADER_WITH_SIG;
  const headers = await exchange(clients[0].deliver(), [seek(seekInfo(1, 'newest', { contentType }))]);
  assert.equal(headers.pop().getStatus(), SUCCESS);
  assert.equal(headers.length, ends[0].getHeader().getNumber());
  const blocks = headers.map((response) => response.getBlock());
  assert(blocks.every((block) => !block.hasData()));
  const verifier = new Verifier(dialect, genesis);
  blocks.forEach((block) => verifier.checkHeader(block));
  const otherDialect = new Verifier(dialect === 'x' ? 'classic' : 'x', genesis);
  assert.throws(() => otherDialect.checkHeader(blocks[0]), /signature of/);

  clients.forEach((client) => client.close());
  await Promise.all(network.kills.map((kill) => kill()));
  console.log(`ok: ${dialect}, ${tls}: ${sent.length} envelopes in ${blocks.length} verified blocks`);
}

async function main([arma, work]) {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
  setTimeout(() => assert.fail('gave up after five minutes'), 300e3).unref();
  for (const [dialect, tls] of [['classic', 'TLS'], ['x', 'mutual TLS'], ['classic', 'plain']]) {
    await test(arma, work, dialect, tls);
  }
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error);
  process.exit(1);
});
