import { spawnSync } from 'node:child_process';

/** Whether the programs that the docs' examples need are installed. */
export const hasShell = ['bash', 'curl'].every((program) => spawnSync(program, ['--version']).status === 0);

/** Debian puts nginx in a folder that is not on an ordinary user's PATH. */
export const NGINX = ['nginx', '/usr/sbin/nginx'].find((program) => spawnSync(program, ['-v']).status === 0);
export const hasNginx = NGINX !== undefined && spawnSync('openssl', ['version']).status === 0;
