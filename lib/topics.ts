/** Where a site announces that a link between a vessel and Central went up or down. */
export const VESSEL_LINK_TOPIC = "abs.drex.vessel.central.connection.status";
/** The same for a link between Central and the cloud. */
export const CLOUD_LINK_TOPIC = "abs.drex.central.cloud.connection.status";

/** Only Fairlead itself sends on these topics, and they never cross a link. */
export function isSystemTopic(topic: string): boolean {
  return topic === VESSEL_LINK_TOPIC || topic === CLOUD_LINK_TOPIC;
}

/** Splits as RabbitMQ does: at every dot, with empty words counting, and no word in an empty topic. */
function wordsOf(topic: string): string[] {
  return topic === "" ? [] : topic.split(".");
}

/** A wildcard is a whole word: `a*` is a literal. */
export function hasWildcard(topic: string): boolean {
  return wordsOf(topic).some((word) => word === "*" || word === "#");
}

/**
 * A state of the trie. Most have one edge or none, so only those with several words get a Map: a trie of 10,000
 * patterns is then small enough that walking it seldom misses the processor's cache.
 */
class Node<T> {
  star: Node<T> | undefined;
  hash: Node<T> | undefined;
  values: T[] | undefined;
  #firstWord = "";
  #first: Node<T> | undefined;
  #others: Map<string, Node<T>> | undefined;

  /** `loops` if it is reached by `#`, so that it may take any number of further words. */
  constructor(readonly loops = false) {}

  after(word: string): Node<T> | undefined {
    return word === this.#firstWord ? this.#first : this.#others?.get(word);
  }

  /** The state after a word of a pattern, made if it is new. */
  grow(word: string): Node<T> {
    const known = word === "*" ? this.star : word === "#" ? this.hash : this.after(word);
    if (known !== undefined) return known;
    const child = new Node<T>(word === "#");
    if (word === "*") this.star = child;
    else if (word === "#") this.hash = child;
    else if (this.#first === undefined) [this.#firstWord, this.#first] = [word, child];
    else this.#others = (this.#others ?? new Map()).set(word, child);
    return child;
  }
}

/**
 * Finds the subscribers of a topic. The patterns form a trie that is walked in all its live states at once, so
 * the cost follows the topic's length and not the number of patterns, and no pattern makes it backtrack.
 */
export class TopicMatcher<T> {
  readonly #root = new Node<T>();
  /** One copy of each word, however many patterns have it. */
  readonly #words = new Map<string, string>();

  add(pattern: string, value: T): this {
    let node = this.#root;
    for (const word of wordsOf(pattern)) {
      if (!this.#words.has(word)) this.#words.set(word, word);
      node = node.grow(this.#words.get(word) as string);
    }
    if (node.values === undefined) node.values = [value];
    else node.values.push(value);
    return this;
  }

  /** Each value once, however many of its patterns match. */
  match(topic: string): Set<T> {
    let states = enter(new Set<Node<T>>(), this.#root);
    for (const word of wordsOf(topic)) {
      const following = new Set<Node<T>>();
      for (const node of states) {
        if (node.loops) enter(following, node);
        enter(following, node.after(word));
        enter(following, node.star);
      }
      states = following;
    }
    const values = new Set<T>();
    for (const node of states) for (const value of node.values ?? []) values.add(value);
    return values;
  }
}

/** Adds a state, and those that follow it by a `#` that takes no word. */
function enter<T>(states: Set<Node<T>>, first: Node<T> | undefined): Set<Node<T>> {
  for (let node = first; node !== undefined && !states.has(node); node = node.hash) states.add(node);
  return states;
}
