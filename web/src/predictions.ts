export interface Prediction {
  index: number;
  /** The class's name, or its number if the file has no names. */
  name: string;
  /** The network's own output. */
  score: number;
  /** The softmax of the scores; or the score itself, if all of them lie between 0 and 1. */
  probability: number;
}

export const areProbabilities = (scores: Float32Array): boolean => scores.every((x) => x >= 0 && x <= 1);

export function likeliest(scores: Float32Array, classes: readonly string[], count: number): Prediction[] {
  const ranking = [...scores.keys()].sort((a, b) => scores[b] - scores[a]);
  const odds = (score: number) => Math.exp(score - scores[ranking[0]]);
  const [total, asTheyAre] = [scores.reduce((sum, x) => sum + odds(x), 0), areProbabilities(scores)];
  return ranking.slice(0, count).map((index) => ({
    index,
    name: classes[index] ?? String(index),
    score: scores[index],
    probability: asTheyAre ? scores[index] : odds(scores[index]) / total,
  }));
}
