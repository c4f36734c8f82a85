// Four parties on loopback, made with `arma init --fabric`.
'use strict';
const { execFileSync, spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const path = require('node:path');
const readline = require('node:readline');
const { genesis } = require('./messages');
const { issue } = require('./x509');

const PORTS = 40;

// Each party has a listener that ends it with this process.
process.setMaxListeners(32);

async function isFree(port) {
  const server = net.createServer().listen(port, '127.0.0.1');
  const listens = await once(server, 'listening').then(() => true, () => false);
  await new Promise((done) => server.close(done));
  return listens;
}

// Below the ephemeral range, so that no outgoing connection takes one.
async function freePorts() {
  for (;;) {
    const base = 10000 + PORTS * Math.floor(Math.random() * 500);
    const ports = Array.from({ length: PORTS }, (_, at) => base + at);
    if ((await Promise.all(ports.map(isFree))).every(Boolean)) return base;
  }
}

async function startParty(arma, cwd, party) {
  const child = spawn(arma, ['run', `net/party-${party}`], { cwd, stdio: ['ignore', 'ignore', 'pipe'] });
  const log = [];
  process.on('exit', (code) => {
    child.kill('SIGKILL');
    if (code !== 0) console.error(`--- party ${party}'s log ends:\n${log.slice(-20).join('\n')}`);
  });
  await new Promise((ready, fail) => {
    child.on('exit', () => fail(new Error(`party ${party} ended`)));
    readline.createInterface(child.stderr).on('line', (line) => {
      log.push(line);
      if (line.endsWith(' ready')) ready();
    });
  });
  return async () => {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  };
}

async function startNetwork(arma, cwd, dialect, flags) {
  const write = (name, bytes) => {
    fs.mkdirSync(path.dirname(path.join(cwd, name)), { recursive: true });
    fs.writeFileSync(path.join(cwd, name), bytes);
  };
  const run = (...words) => execFileSync(arma, words, { cwd });
  const root = issue('root');
  const ids = [1, 2, 3, 4];
  const consenters = ids.map((id) => {
    const [consenter, server] = [issue(`consenter ${id}`, root), issue(`server ${id}`, root)];
    write(`o${id}/msp/keystore/priv_sk`, consenter.keyPem);
    write(`o${id}/tls/server.crt`, server.pem);
    write(`o${id}/tls/server.key`, server.keyPem);
    return consenter;
  });
  const block = Buffer.from(genesis(dialect, root, consenters));
  write('genesis.block', block);
  const msps = ids.map((id) => `o${id}/msp`).join(',');
  const port = String(await freePorts());
  run('init', 'net', '--base-port', port, '--fabric', 'genesis.block', '--fabric-msp', msps, ...flags);
  const kills = await Promise.all(ids.map((id) => startParty(arma, cwd, id)));
  const { parties } = JSON.parse(run('status', 'net/client', '--json', '--timeout', '60s'));
  return { root, genesis: block, addresses: parties.map((party) => party.fabric), kills };
}

module.exports = { startNetwork };
