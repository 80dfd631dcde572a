// Which tokens have verified under which key. This is the large part of the token cache, so it is in typed arrays, which
// the collector never walks: a hash table with chains, whose entries are reused in the order of the CLOCK algorithm.

import { LRUCache } from "lru-cache";

/** 224 bits of the SHA-256 are compared: as many as SHA-224 has, so a search for a collision takes 2^112 steps. */
const DIGEST_WORDS = 7;
/** Twice the key's number, plus one if the entry has been used since the clock's hand last passed it. */
const KEY = DIGEST_WORDS;
/** Where the next entry of the chain begins. Zero: it is the last. */
const NEXT = KEY + 1;
const ENTRY_WORDS = NEXT + 1;

/** How many used entries the hand passes over before it takes one anyway, so that no request waits for a whole round. */
const MAX_SECOND_CHANCES = 64;
/** Each API key is a key of its own. The tokens of one that has dropped out of this many are verified again. */
const MAX_KEYS = 20_000;
const MAX_KEY_NUMBER = 2 ** 30 - 1;

/** `digest` has one character for each byte. */
const wordOf = (digest: string, index: number): number =>
  (digest.charCodeAt(4 * index) << 24) |
  (digest.charCodeAt(4 * index + 1) << 16) |
  (digest.charCodeAt(4 * index + 2) << 8) |
  digest.charCodeAt(4 * index + 3);

/**
 * An entry says that the token with this SHA-256 has a good signature under the key with this thumbprint. That is a
 * fact of the two alone, so no rotation, reload or revocation makes it false.
 */
export class SignatureTable {
  /** Pages of these take memory only once they are written to. The first entry is unused, so that zero can mean none. */
  private readonly entries: Int32Array;
  private readonly chains: Int32Array;
  /** A number is never given out twice, so an entry cannot come to mean another key. */
  private readonly keyNumbers = new LRUCache<string, number>({ max: MAX_KEYS });
  private lastKeyNumber = 0;
  private hand = 0;
  size = 0;

  constructor(readonly capacity: number) {
    this.entries = new Int32Array((capacity + 1) * ENTRY_WORDS);
    this.chains = new Int32Array(capacity);
  }

  /** Of the pages that have been written to. The chains' are written at random, so each entry may add one. */
  get bytes(): number {
    return this.size * ENTRY_WORDS * Int32Array.BYTES_PER_ELEMENT + Math.min(this.chains.byteLength, this.size * 4096);
  }

  has(digest: string, thumbprint: string): boolean {
    const at = this.find(digest);
    const key = this.entries[at + KEY] as number;
    if (at === 0 || key >> 1 !== this.keyNumbers.get(thumbprint)) return false;
    this.entries[at + KEY] = key | 1;
    return true;
  }

  add(digest: string, thumbprint: string): void {
    const number = this.keyNumbers.get(thumbprint) ?? this.numberKey(thumbprint);
    this.entries[(this.find(digest) || this.insert(digest)) + KEY] = number << 1;
  }

  private numberKey(thumbprint: string): number {
    if (this.lastKeyNumber === MAX_KEY_NUMBER) {
      this.chains.fill(0);
      this.keyNumbers.clear();
      this.lastKeyNumber = this.hand = this.size = 0;
    }
    this.keyNumbers.set(thumbprint, ++this.lastKeyNumber);
    return this.lastKeyNumber;
  }

  private chainOf(firstWord: number): number {
    return (firstWord >>> 1) % this.capacity;
  }

  /** Where the digest's entry begins, or zero. */
  private find(digest: string): number {
    const { entries } = this;
    let at = this.chains[this.chainOf(wordOf(digest, 0))] as number;
    for (; at !== 0; at = entries[at + NEXT] as number) {
      let word = 0;
      while (word < DIGEST_WORDS && entries[at + word] === wordOf(digest, word)) word++;
      if (word === DIGEST_WORDS) break;
    }
    return at;
  }

  private insert(digest: string): number {
    const at = this.size < this.capacity ? ++this.size * ENTRY_WORDS : this.evict();
    for (let word = 0; word < DIGEST_WORDS; word++) this.entries[at + word] = wordOf(digest, word);
    const chain = this.chainOf(wordOf(digest, 0));
    this.entries[at + NEXT] = this.chains[chain] as number;
    this.chains[chain] = at;
    return at;
  }

  /** Takes an entry out of its chain, and returns where it begins. */
  private evict(): number {
    const { entries, chains } = this;
    let at = 0;
    for (let passed = 0; passed <= MAX_SECOND_CHANCES; passed++) {
      this.hand = (this.hand % this.capacity) + 1;
      at = this.hand * ENTRY_WORDS;
      const key = entries[at + KEY] as number;
      if ((key & 1) === 0) break;
      entries[at + KEY] = key & ~1;
    }
    const chain = this.chainOf(entries[at] as number);
    const next = entries[at + NEXT] as number;
    let before = chains[chain] as number;
    if (before === at) chains[chain] = next;
    else {
      while (entries[before + NEXT] !== at) before = entries[before + NEXT] as number;
      entries[before + NEXT] = next;
    }
    return at;
  }
}
