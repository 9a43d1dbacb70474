import { spawnSync } from 'node:child_process';

/** Whether the programs that the docs' examples need are installed. */
export const hasShell = ['bash', 'curl'].every((program) => spawnSync(program, ['--version']).status === 0);
