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

interface Node<T> {
  readonly next: Map<string, Node<T>>;
  readonly values: T[];
  /** Reached by `#`, so it may take any number of further words. */
  readonly loops: boolean;
}

/**
 * Finds the subscribers of a topic. The patterns form a trie that is walked in all its live states at once, so
 * the cost follows the topic's length and not the number of patterns, and no pattern makes it backtrack.
 */
export class TopicMatcher<T> {
  readonly #root: Node<T> = { next: new Map(), values: [], loops: false };

  add(pattern: string, value: T): this {
    let node = this.#root;
    for (const word of wordsOf(pattern)) {
      const child = node.next.get(word) ?? { next: new Map(), values: [], loops: word === "#" };
      node.next.set(word, child);
      node = child;
    }
    node.values.push(value);
    return this;
  }

  /** Each value once, however many of its patterns match. */
  match(topic: string): Set<T> {
    let states = enter(new Set<Node<T>>(), this.#root);
    for (const word of wordsOf(topic)) {
      const following = new Set<Node<T>>();
      for (const node of states) {
        if (node.loops) enter(following, node);
        enter(following, node.next.get(word));
        enter(following, node.next.get("*"));
      }
      states = following;
    }
    const values = new Set<T>();
    for (const node of states) for (const value of node.values) values.add(value);
    return values;
  }
}

/** Adds a state, and those that follow it by a `#` that takes no word. */
function enter<T>(states: Set<Node<T>>, first: Node<T> | undefined): Set<Node<T>> {
  for (let node = first; node !== undefined && !states.has(node); node = node.next.get("#")) states.add(node);
  return states;
}

export function matchesTopic(pattern: string, topic: string): boolean {
  return new TopicMatcher<true>().add(pattern, true).match(topic).size > 0;
}
