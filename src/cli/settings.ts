// Options that an environment variable can set. Commander's own `Option.env` is not used, because it reads only
// `process.env`, takes an empty variable for a value, and takes "false" for "on".
import { Command, Help, InvalidArgumentError, Option, type ParseOptionsResult } from 'commander';
import type { Io } from './io.js';

/** The variable of each option that has one. */
const variables = new WeakMap<Option, string>();
/** The prefix of the variables of each command that runs a server. */
const serverPrefixes = new WeakMap<Command, string>();

/** An option that the environment can set too: TREERING_RATE_LIMIT sets `--rate-limit`. The command line wins. */
export function setting(flags: string, description: string, prefix = 'TREERING'): Option {
  const option = new Option(flags, description);
  variables.set(option, variableName(`${prefix}-${option.name()}`));
  return option;
}

/** Adds a command that runs a server. Each of its flags that has no variable of its own gets one with `prefix`. */
export function serverCommand(parent: Command, name: string, prefix = 'TREERING'): Command {
  const command = parent.command(name);
  serverPrefixes.set(command, prefix);
  return command;
}

function variableOf(option: Option, command: Command): string | undefined {
  const prefix = command.options.includes(option) ? serverPrefixes.get(command) : undefined;
  return variables.get(option) ?? (prefix && variableName(`${prefix}-${option.name()}`));
}

/** Commander keeps the names that were given to `conflicts` in a property that its types leave out. */
function conflictsWith(option: Option, other: Option): boolean {
  return (option as Option & { conflictsWith: string[] }).conflictsWith.includes(other.attributeName());
}

/**
 * Kubernetes describes each service, and Docker each linked container, in variables that start with its name. Two of
 * them can have the name of a setting: TREERING_PORT=tcp://10.0.0.7:8027 for a service named treering, and, from Docker
 * only, TREERING_WITNESS_NAME=/parent/treering-witness. The others have _SERVICE_, _PORT_ or _ENV_ in their names.
 */
function isServiceLink(variable: string, text: string): boolean {
  if (variable.endsWith('_PORT')) return /^(tcp|udp|sctp):\/\/.+:\d+$/.test(text);
  const alias = /^\/[^/]+\/([^/]+)$/.exec(text)?.[1];
  return alias !== undefined && variable === variableName(`${alias}-name`);
}

function variableName(name: string): string {
  return name.toUpperCase().replaceAll('-', '_');
}

/** A command that reads its settings from `io.env`, as do all its subcommands. */
export class CommandWithSettings extends Command {
  readonly #io: Io;

  constructor(name: string | undefined, io: Io) {
    super(name);
    this.#io = io;
  }

  override createCommand(name?: string): Command {
    return new CommandWithSettings(name, this.#io);
  }

  override createHelp(): Help {
    return new HelpWithSettings(this);
  }

  override parseOptions(args: string[]): ParseOptionsResult {
    const parsed = super.parseOptions(args);
    const given = this.options.filter((option) => this.getOptionValueSource(option.attributeName()) === 'cli');
    for (const option of this.options) {
      const variable = variableOf(option, this);
      const isOverridden = given.some(
        (flag) => flag === option || conflictsWith(flag, option) || conflictsWith(option, flag),
      );
      if (variable && !isOverridden) this.#read(option, variable);
    }
    return parsed;
  }

  #read(option: Option, variable: string): void {
    const text = this.#io.env[variable];
    if (!text || (option.isBoolean() && /^(0|false|no|off)$/i.test(text))) return;
    if (isServiceLink(variable, text)) {
      this.#io.note(`treering: ignoring ${variable}=${text}, which Kubernetes or Docker sets to describe a service`);
      return;
    }
    try {
      const value = option.isBoolean() ? true : option.parseArg ? option.parseArg<unknown>(text, undefined) : text;
      this.setOptionValueWithSource(option.attributeName(), value, 'env');
    } catch (error) {
      if (!(error instanceof InvalidArgumentError)) throw error;
      this.error(`error: option '${option.flags}' value '${text}' from env '${variable}' is invalid. ${error.message}`);
    }
  }
}

/** Commander's help, with each setting's variable and a shorter list of commands. */
class HelpWithSettings extends Help {
  readonly #command: Command;

  constructor(command: Command) {
    super();
    this.#command = command;
  }

  /** The name alone, which leaves room for a summary of one line. */
  override subcommandTerm(command: Command): string {
    return command.name();
  }

  /** Leaves out `help`, which would stand under a heading of its own. It still works. */
  override visibleCommands(command: Command): Command[] {
    return super.visibleCommands(command).filter((subcommand) => subcommand.name() !== 'help');
  }

  /** Lists a command's own flags before those that it shares with others, such as --url. */
  override groupItems<T extends Command | Option>(
    all: T[],
    visible: T[],
    groupOf: (item: T) => string,
  ): Map<string, T[]> {
    const own = visible.filter((item) => groupOf(item) === 'Options:');
    return super.groupItems([...own, ...all], visible, groupOf);
  }

  override optionDescription(option: Option): string {
    const variable = variableOf(option, this.#command);
    return super.optionDescription(variable ? Object.create(option).env(variable) : option);
  }
}
