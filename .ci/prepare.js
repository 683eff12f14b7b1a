// npm's `prepare` script. It builds, and makes `npm install --global git+…` work.
//
// To build a git dependency, npm runs a second `npm install` in a temporary clone, and passes --global on to it. That
// installs no build tools, and replaces the global package's folder with a link to the clone. Both are mended here.
//
// Whatever npm unpacks into that folder meanwhile is lost, and no script runs early enough to prevent it. Hence
// `bundleDependencies` in package.json: if it names anything, npm finishes the package before it unpacks any dependency.

import { execFileSync, execSync } from 'node:child_process';
import { existsSync, lstatSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

const { env } = process;
const isGlobal = env.npm_config_global === 'true';
const isSecondInstall = env._PACOTE_NO_PREPARE_ !== undefined && env.INIT_CWD === process.cwd();

function installBuildTools() {
  // npm takes --allow-scripts for a global install, and refuses it for any other.
  const local = { ...env, npm_config_global: 'false', npm_config_allow_scripts: undefined };
  execSync('npm ci --prefix=. --ignore-scripts --include=dev --no-audit', { env: local, stdio: 'inherit' });
}

function restoreGlobalFolder() {
  const lib = process.platform === 'win32' ? '' : 'lib';
  const folder = join(env.npm_config_global_prefix, lib, 'node_modules', env.npm_package_name);
  if (!lstatSync(folder, { throwIfNoEntry: false })?.isSymbolicLink()) return;
  if (realpathSync(folder) !== process.cwd()) return;
  unlinkSync(folder);
  mkdirSync(folder);
}

// The first install runs this script again, once the second has ended.
if (!isSecondInstall) {
  if (isGlobal && !existsSync('node_modules/typescript')) installBuildTools();
  if (isGlobal && process.cwd().includes('git-clone')) restoreGlobalFolder();
  execFileSync(process.execPath, ['.ci/build.js', '--release'], { stdio: 'inherit' });
}
