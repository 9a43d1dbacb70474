// The box that finds things. A pasted entry and a dropped file are hashed in the browser, so only a hash goes to the log.
import { sha256 } from '@noble/hashes/sha2.js';
import { TreeringError } from '../errors.js';
import { toHex } from '../formats/hcs27/encoding.js';
import { canonicalEntry, type Entry } from '../formats/json/entry.js';
import { LIMITS } from '../formats/json/limits.js';
import { hashLeaf } from '../formats/merkle/hash.js';
import { readQuestion } from '../formats/rules/question.js';
import { addressOf, go } from './address.js';
import { errorVerdict, form, html, note } from './dom.js';

export class SearchBar {
  readonly element: HTMLElement;
  readonly #status = html('div');
  #hashing = new AbortController();

  constructor() {
    const input = html('input', {
      type: 'search',
      placeholder: 'A name, entry number, hash or JSON',
      required: '',
      spellcheck: 'false',
      autocapitalize: 'none',
    });
    const chooser = html('input', { type: 'file' });
    this.element = html(
      'search',
      {},
      form(
        'Find',
        () => this.#open(() => addressOfText(input.value.trim())),
        html('label', {}, 'Find in this log', input),
      ),
      html('div', { class: 'field' }, html('label', {}, 'Or drop a file. It stays on this device.', chooser)),
      this.#status,
    );
    chooser.addEventListener('change', () => {
      this.#findFile(chooser.files?.[0]);
      chooser.value = '';
    });
    // A browser would otherwise leave the page to show the file.
    for (const name of ['dragover', 'drop'] as const) {
      addEventListener(name, (event) => event.dataTransfer?.types.includes('Files') && event.preventDefault());
    }
    addEventListener('drop', (event) => this.element.hidden || this.#findFile(event.dataTransfer?.files[0]));
  }

  /** Clears any message, and stops hashing a file. */
  reset(): void {
    this.#hashing.abort();
    this.#hashing = new AbortController();
    this.#status.replaceChildren();
  }

  #findFile(file: File | undefined): void {
    if (!file) return;
    this.#open(async (signal) => {
      const hash = sha256.create();
      const reader = file.stream().getReader();
      let done = 0;
      for (let part = await reader.read(); !part.done; part = await reader.read()) {
        if (signal.aborted) await reader.cancel();
        signal.throwIfAborted();
        hash.update(part.value);
        done += part.value.length;
        this.#status.replaceChildren(note(`Hashing the file: ${Math.floor((100 * done) / file.size)}%`));
      }
      const leaf = await leafHashIfEntry(file);
      return addressOf('search', { sha256: toHex(hash.digest()), ...(leaf && { leaf }) });
    });
  }

  async #open(find: (signal: AbortSignal) => string | Promise<string>): Promise<void> {
    this.reset();
    const { signal } = this.#hashing;
    try {
      const address = await find(signal);
      if (!signal.aborted) go(address);
    } catch (error) {
      if (!signal.aborted) this.#status.replaceChildren(errorVerdict(error));
    }
  }
}

function addressOfText(text: string): string {
  if (text.startsWith('{')) return `#/entries/${leafHashOf(text)}`;
  // These are conditions as `treering lookup` takes them, such as "/name=left-pad /version=1.3.0".
  if (/^\/[^=]*=/.test(text)) return addressOf('lookup', readQuestion(text.split(/\s+(?=\/[^\s=]*=)/)).where);
  return addressOf('search', { text });
}

export function leafHashOf(entry: Entry): string {
  return toHex(hashLeaf(canonicalEntry(entry)));
}

async function leafHashIfEntry(file: File): Promise<string | undefined> {
  if (file.size > LIMITS.entryTextBytes) return;
  try {
    return leafHashOf(new Uint8Array(await file.arrayBuffer()));
  } catch (error) {
    if (!(error instanceof TreeringError)) throw error;
  }
}
