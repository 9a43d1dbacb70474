// Options that an environment variable can set. Commander's own `Option.env` is not used, because it reads only
// `process.env`, takes an empty variable for a value, and takes "false" for "on".
import { Command, Help, InvalidArgumentError, Option, type ParseOptionsResult } from 'commander';
import type { Io } from './io.js';

class Setting extends Option {
  readonly variable: string;

  constructor(flags: string, description: string, prefix: string) {
    super(flags, description);
    this.variable = variableName(`${prefix}-${this.name()}`);
  }
}

/** An option that the environment can set too: TREERING_RATE_LIMIT sets `--rate-limit`. The command line wins. */
export function setting(flags: string, description: string, prefix = 'TREERING'): Option {
  return new Setting(flags, description, prefix);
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
    return new HelpWithSettings();
  }

  override parseOptions(args: string[]): ParseOptionsResult {
    const parsed = super.parseOptions(args);
    for (const option of this.options) {
      if (option instanceof Setting && this.getOptionValueSource(option.attributeName()) !== 'cli') this.#read(option);
    }
    return parsed;
  }

  #read(option: Setting): void {
    const { variable } = option;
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

/** Lists each setting's variable where Commander would list one of its own. */
class HelpWithSettings extends Help {
  override optionDescription(option: Option): string {
    return super.optionDescription(option instanceof Setting ? Object.create(option).env(option.variable) : option);
  }
}
