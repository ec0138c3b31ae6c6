// The example: synthetic house prices. The generator is seeded, so the file is the same every time.

const ROWS = 16_384;
const DISTRICTS = 75;

export const EXAMPLE_OPTIONS = { method: "optimal", embedding: "srht", sketch_size: "1024", seed: "1" };

export function exampleFile() {
  let state = 1;
  const uniform = () => (state = (state * 48271) % 2147483647) / 2147483647;
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const below = (limit) => Math.floor(uniform() * limit);

  const worth = { area_m2: 2400, bedrooms: 6000, bathrooms: 9000, age_years: -700, garden_m2: 120, km_to_station: -4500 };
  const premiums = Array.from({ length: DISTRICTS }, () => 30_000 * normal());
  const weights = Object.values(worth);
  const lines = [[...Object.keys(worth), "district", "price"]];
  for (let i = 0; i < ROWS; i++) {
    const area = Math.round(100 * Math.exp(0.35 * normal()));
    const district = below(DISTRICTS);
    const row = [area, 1 + below(area / 25), 1 + below(area / 70), below(100), below(400), below(80) / 10];
    const price = row.reduce((sum, value, j) => sum + value * weights[j], 150_000 + premiums[district] + 20_000 * normal());
    lines.push([...row, `D${String(district + 1).padStart(2, "0")}`, Math.round(price)]);
  }
  return new File([lines.join("\n"), "\n"], "synthetic-houses.csv", { type: "text/csv" });
}
