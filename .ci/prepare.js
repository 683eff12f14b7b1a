// Makes `npm install --global git+…` work, and does nothing for any other install.
//
// To build a git dependency, npm runs `npm install` in a temporary clone, and passes --global on to it. That installs
// no build tools, and puts a link to the clone in place of the global package and the dependencies unpacked so far.

import { execSync } from 'node:child_process';
import { copyFileSync, existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

const {
  npm_config_global: isGlobal,
  npm_config_global_prefix: prefix = '',
  _PACOTE_NO_PREPARE_: isInnerInstall,
} = process.env;

function install(which, cwd) {
  execSync(`npm ci --global=false --prefix=. --ignore-scripts ${which}`, { cwd, stdio: 'inherit' });
}

if (isGlobal === 'true' && !existsSync('node_modules/typescript')) install('--include=dev', '.');

if (isGlobal === 'true' && !isInnerInstall && process.cwd().includes('git-clone')) {
  const link = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules', 'mproxy');
  if (lstatSync(link, { throwIfNoEntry: false })?.isSymbolicLink() && realpathSync(link) === process.cwd()) {
    unlinkSync(link);
    mkdirSync(link);
    for (const name of ['package.json', 'package-lock.json']) copyFileSync(name, join(link, name));
    install('--omit=dev', link);
  }
}
