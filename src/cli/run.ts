import { CommanderError } from 'commander';
import { messageOf, TreeringError, VerificationError } from '../errors.js';
import { EXIT, exitCodeOf } from './exit.js';
import { Io, type IoOptions, withoutPins } from './io.js';
import { createProgram } from './program.js';

/**
 * Runs one command line, such as `['verify', 'proof.json', '--keys', 'keys.json']`, and returns its exit code.
 * Several runs can go on at once. They share only the working directory, against which relative paths are resolved.
 */
export async function run(args: string[], options: IoOptions): Promise<number> {
  const io = new Io(options);
  try {
    await createProgram(io).parseAsync(withKidAsOperand(args), { from: 'user' });
    return io.exitCode;
  } catch (error) {
    // Commander has already printed its message, the help or the version.
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.wrongCall;
    const step = error instanceof VerificationError ? error.step : undefined;
    const detail = withoutPins(messageOf(error));
    io.note(`treering: ${step ? `verification failed at step "${step}": ` : ''}${detail}`);
    const isFileError = error instanceof Error && 'syscall' in error && 'path' in error;
    const code = error instanceof TreeringError ? error.code : isFileError ? 'invalid_argument' : 'internal';
    if (args.includes('--json')) await io.printJson({ error: { code, step, detail } });
    // What was shown to be false stays false, even if the rest of the work has to wait.
    return io.exitCode === EXIT.failed && exitCodeOf(code) === EXIT.cannotTell ? EXIT.failed : exitCodeOf(code);
  } finally {
    io.closeInputs();
  }
}

/** One kid in 64 begins with a hyphen. `keys revoke -Vx…` would then print the version, revoke nothing and exit with 0. */
function withKidAsOperand(args: string[]): string[] {
  const isRevoke = args[0] === 'keys' && args[1] === 'revoke' && !args.includes('--');
  const at = isRevoke ? args.findIndex((arg) => /^-[\w-]{42}$/.test(arg)) : -1;
  return at < 0 ? args : [...args.toSpliced(at, 1), '--', args[at]];
}
